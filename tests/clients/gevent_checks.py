"""The Python client among greenlets. Usage: gevent_checks.py CHECK ADDR SERVER_PID."""

import os
import signal
import sys
import threading
from pathlib import Path

import gevent
import gevent.event
import gevent.monkey
import warmcache

ADDRESS, SERVER = sys.argv[2], int(sys.argv[3])
HOUR = 3600
client = warmcache.Client(ADDRESS, timeout=HOUR)


def check_only_the_calling_greenlet_waits_for_a_slow_server():
    client.put("a", "1")
    os.kill(SERVER, signal.SIGSTOP)
    while ") T " not in Path(f"/proc/{SERVER}/stat").read_text():
        gevent.sleep(0.005)
    hurried = gevent.spawn(client.with_timeout(0.2).get_many, ["a"], partial=True)
    patient = gevent.spawn(client.get, "a")
    hurried.join()
    os.kill(SERVER, signal.SIGCONT)
    assert patient.get() == b"1"
    # It returns once the hub has nothing left to wait for.
    gevent.wait()


def check_killed_greenlets_give_their_lease_back():
    loading = gevent.event.Event()

    def hang():
        loading.set()
        gevent.sleep(HOUR)

    callers = [gevent.spawn(client.get_or_load, "k", hang, lease=HOUR, wait=HOUR) for _ in "ab"]
    loading.wait()
    gevent.spawn(client.get, "a round trip").join()
    gevent.killall(callers)
    assert client.get_or_load("k", lambda: "1", wait=HOUR) == client.get("k") == b"1"


def check_the_main_greenlet_lets_the_others_run():
    holder = gevent.spawn(client.get_or_load, "k", lambda: gevent.sleep(0.1) or "1", lease=HOUR)
    gevent.sleep(0)
    assert client.get_or_load("k", lambda: "own", wait=HOUR) == holder.get() == b"1"


def check_threads_without_greenlets_keep_no_descriptor():
    gevent.monkey.patch_all(thread=False)
    client.get("a")
    before = len(os.listdir("/proc/self/fd"))
    for _ in range(20):
        thread = threading.Thread(target=client.increment, args=["n"])
        thread.start()
        thread.join()
    assert client.get("n") == b"20"
    assert len(os.listdir("/proc/self/fd")) == before


def check_the_main_greenlet_once_sockets_are_patched():
    gevent.monkey.patch_all()
    watch = client.watch()
    gevent.spawn(client.put_many, [("a", "1"), ("a", "2")])
    assert next(watch).key == "a"
    with gevent.Timeout(0.1, False):
        raise AssertionError(next(watch))
    assert gevent.get_hub().threadpool.apply(client.get, ["a"]) == b"2"


def check_a_forked_child_leaves_the_waiting_greenlets_to_the_parent():
    waiting = gevent.spawn(next, gevent.spawn(client.watch).get())
    gevent.sleep(0)
    if (child := gevent.fork()) == 0:
        waiting.join()
        gevent.spawn(client.put_many, [("a", "1"), ("a", "2")]).get()
        os._exit(not isinstance(waiting.exception, RuntimeError))
    assert waiting.get().key == "a"
    assert gevent.os.waitpid(child, 0)[1] == 0


globals()[sys.argv[1]]()
