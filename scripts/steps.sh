# shellcheck shell=bash
# Sourced by .ci/run and scripts/test, to time their steps and run some side by side.

lanes=()
# A script that another has called adds to that one's table.
if [ -z "${STEP_TIMES:-}" ]; then
  STEP_TIMES=$(mktemp)
  export STEP_TIMES
  owns_table=true
fi

# Usage: step NAME COMMAND... Each line that it prints gets the name, since lanes share the output.
step() {
  local name=$1 outcome=ok TIMEFORMAT='%0R %0U %0S' times wall user system
  shift
  echo "[$name] $*"
  { times=$({ time "$@" 2>&1 | sed -u "s/^/[$name] /" >&3; } 2>&1) || outcome=FAILED; } 3>&1
  read -r wall user system <<<"$times"
  printf '%-24s %6s %6s  %s\n' "$name" "$wall" $((user + system)) "$outcome" | tee -a "$STEP_TIMES"
  [ "$outcome" = ok ]
}

# Usage: beside COMMAND... Starts a lane, which stops at its own first failure.
beside() {
  # Without the trap, a background job would ignore Ctrl-C.
  (
    trap - INT QUIT
    "$@"
  ) &
  lanes+=($!)
}

# Waits for every lane, and fails if any did.
join_lanes() {
  local lane status=0
  for lane in "${lanes[@]}"; do
    wait "$lane" || status=1
  done
  lanes=()
  return $status
}

finish() {
  local status=$?
  join_lanes || status=1
  if [ -n "${owns_table:-}" ]; then
    printf '\n%-24s %6s %6s\n' 'seconds for each step' wall CPU
    cat "$STEP_TIMES"
    printf '%-24s %6s\n' 'all, side by side' $SECONDS
    rm "$STEP_TIMES"
  fi
  exit $status
}
trap finish EXIT
