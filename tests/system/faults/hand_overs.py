"""Take-overs and moves, whole or broken off. No call may fail in any of them."""

import shutil
import signal

from .. import register
from .scanning import scan, scanning

# The steps before the commitment at which a debug build can suspend itself.
MID_COPY = "took-round"
STEPS = ["greeted", MID_COPY, "took-last-round", "took-lock"]


def succeeds(run, new, start, may_fail):
    """Waits until `new` has the cache, or has given up."""
    if new.serves():
        run.history.add_to_every_key(register.hand_over, run.history.since(start))
        run.servers.current = new
        return True
    assert may_fail, new.log()
    print(f"         it was given up: {new.log().splitlines()[-1]}")
    new.expect_exit(1)
    return False


def replace_in_place(run, new, start, may_fail):
    old = run.servers.current
    if succeeds(run, new, start, may_fail):
        # An idle stub would not notice that it should reconnect, and would hold up the drain.
        old.comes_to(lambda: run.stub("GetStats") is None)
        old.expect_exit(0)


def take_over(run, may_fail=False):
    start = run.history.now()
    replace_in_place(run, run.servers.launch(run.servers.place, "--take-over"), start, may_fail)


def begin_move(run, may_fail):
    """If it succeeds, gives the old process and its place."""
    servers, start = run.servers, run.history.now()
    old, old_place, place = servers.current, servers.place, servers.new_place()
    tls = ["--warm-from-ca", run.credentials.certificate] if run.flags.tls else []
    new = servers.launch(place, "--take-over", "--warm-from", old_place.address, *tls)
    if succeeds(run, new, start, may_fail):
        servers.place, run.saved_since = place, start
        return old, old_place


def end_move(run, old, old_place):
    """Callers go through the old server for a while, and then to the new one."""
    run.traffic.go_on()
    run.connect()
    old.stop()
    shutil.rmtree(old_place.directory)


def move(run):
    end_move(run, *begin_move(run, may_fail=False))


# Under a memory limit, a copy that cannot keep up may be given up. It may not cost entries.


def take_over_under_gets(run):
    with scanning(run):
        take_over(run, may_fail=bool(run.flags.memory_mib))


def move_under_gets(run):
    with scanning(run):
        left_behind = begin_move(run, may_fail=bool(run.flags.memory_mib))
    if left_behind:
        # Through the old server, which has its limit still.
        scan(run)
        end_move(run, *left_behind)


def suspended_successor(run, step):
    print(f"         at {step}")
    new = run.servers.launch(run.servers.place, "--take-over", WARMCACHE_SUSPEND_AT=step)
    assert new.suspends_itself(), new.log()
    return new


def kill_successor(run):
    suspended_successor(run, run.random.choice(STEPS)).kill()


def freeze_successor(run, step=None, meanwhile=lambda run: run.traffic.go_on()):
    """Calls must go on meanwhile. Once it wakes, it takes over or finds that it is too late."""
    start = run.history.now()
    new = suspended_successor(run, step or run.random.choice(STEPS))
    meanwhile(run)
    new.child.send_signal(signal.SIGCONT)
    replace_in_place(run, new, start, may_fail=True)


def freeze_successor_under_gets(run):
    """In mid-copy, where the old server has to remember all that is read."""
    freeze_successor(run, MID_COPY, scan)
