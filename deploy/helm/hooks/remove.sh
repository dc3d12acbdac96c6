# Before an upgrade: empties the pods that it will take away.
status=$(warmcache cluster status) || {
  echo "the cluster does not answer; if no pod is to be taken away, upgrade with --no-hooks" >&2
  exit 1
}
nodes=$(echo "$status" | grep "^$NAME-[0-9]*\.")
# Without standbys, removing a pod ends its shard, and so the right shards end.
if [ "$(echo "$nodes" | grep -c " primary ")" -gt "$SHARDS" ] && echo "$nodes" | grep -q " standby "; then
  warmcache cluster scale "$SHARDS" --timeout 1h $CONFIRM
fi
for node in $(echo "$nodes" | cut -d " " -f 1); do
  pod=${node%%.*}
  if [ "${pod##*-}" -ge "$PODS" ]; then
    warmcache cluster remove "$node" --timeout 1h $CONFIRM
  fi
done
