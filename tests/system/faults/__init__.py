"""Each fault is a function of the Run, and leaves one server serving at `run.servers.place`.

It notes in `run.history` what it may do to keys, and which errors callers may see meanwhile.
Anything else that they see is a problem. In a cluster it also leaves a second node running.
"""

from . import failovers, greedy, hand_overs, restarts, scaling, upkeep

FAULTS = {
    fault.__name__: fault
    for fault in [
        restarts.kill,
        restarts.stop,
        restarts.pause,
        restarts.stop_under_gets,
        hand_overs.take_over,
        hand_overs.move,
        hand_overs.kill_successor,
        hand_overs.freeze_successor,
        hand_overs.freeze_successor_under_gets,
        hand_overs.take_over_under_gets,
        hand_overs.move_under_gets,
        scaling.scale,
        upkeep.save,
        upkeep.restore,
        upkeep.resize,
        upkeep.invalidate_many,
        upkeep.rotate_tokens,
        greedy.health_watches,
        greedy.watchers_and_clear,
        greedy.lease_waiters,
        greedy.unread_replies,
    ]
}

# What stands in for those that mean something else in a cluster.
IN_A_CLUSTER = {
    "kill": failovers.lose_primary,
    "stop": failovers.restart_primary,
    "stop_under_gets": failovers.restart_primary_under_gets,
    "move": failovers.take_over_and_switch_over,
    "move_under_gets": failovers.lose_standby_under_gets,
    "scale": scaling.scale_out_and_in,
}
