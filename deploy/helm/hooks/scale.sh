# After an install or an upgrade: waits for the pods to join, and makes the shards.
until [ "$(warmcache cluster status | grep "^$NAME-[0-9]*\." | grep -cv " removed ")" -ge "$PODS" ]; do
  sleep 1
done
until plan=$(warmcache cluster scale "$SHARDS" --json --timeout 1h $CONFIRM); do
  case $plan in
    # It asks only because new pods have become standbys meanwhile.
    *'"evicted_entries":0,'*) CONFIRM=--yes ;;
    *evicted_entries*) echo "not all entries would fit, and acceptEvictions is not set: $plan" >&2 && exit 1 ;;
    *) sleep 1 ;;
  esac
done
