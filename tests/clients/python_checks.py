"""What only the Python package has to get right. Usage: python_checks.py CHECK ADDR SERVER_PID."""

import asyncio
import copy
import gc
import logging.handlers
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import weakref
from datetime import timedelta
from pathlib import Path

import warmcache

ADDRESS, SERVER = sys.argv[2], int(sys.argv[3])
HOUR = 3600


def raises(kind, words, function, *arguments, **options):
    try:
        function(*arguments, **options)
    except kind as error:
        assert words in str(error), error
        return error
    raise AssertionError(f"no {kind}")


def stall_server():
    os.kill(SERVER, signal.SIGSTOP)
    while ") T " not in Path(f"/proc/{SERVER}/stat").read_text():
        time.sleep(0.005)
    raises(warmcache.UnavailableError, ADDRESS, warmcache.Client(ADDRESS, timeout=0.1).get, "a")


def check_forking_under_load():
    client, done = warmcache.Client(ADDRESS, timeout=30), threading.Event()
    awaited, counts = warmcache.AsyncClient(ADDRESS, timeout=30), []

    def count():
        while not done.is_set():
            counts.append(client.increment("parent"))

    threads = [threading.Thread(target=count) for _ in range(4)]
    [thread.start() for thread in threads]
    asyncio.run(awaited.put("a", "1"))
    watch = client.watch("none")
    for number in range(60):
        if (child := os.fork()) == 0:
            signal.alarm(60)
            del watch
            is_right = client.increment("children") == number + 1
            is_right &= asyncio.run(awaited.get("a")) == b"1"
            client.close()
            gc.collect()
            os._exit(not is_right)
        assert os.waitpid(child, 0)[1] == 0
    done.set()
    [thread.join() for thread in threads]
    assert sorted(counts) == list(range(1, client.increment("parent")))


def check_other_threads_run_and_ctrl_c_interrupts():
    # A shell's background job starts with SIGINT ignored, and Python then installs no handler.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    client = warmcache.Client(ADDRESS, timeout=HOUR)
    client.put("a", "1")
    stall_server()
    # The timer's thread can send it only if the get has let go of the GIL.
    threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGINT]).start()
    raises(KeyboardInterrupt, "", client.get, "other")
    os.kill(SERVER, signal.SIGCONT)
    assert client.get("a") == b"1"


def check_an_interrupted_load_lets_another_load():
    client = warmcache.Client(ADDRESS)

    def interrupted():
        raise KeyboardInterrupt

    kept = raises(KeyboardInterrupt, "", client.get_or_load, "k", interrupted, lease=HOUR)
    assert client.get_or_load("k", lambda: "1", wait=HOUR) == client.get("k") == b"1", kept


def check_cancelling_and_several_loops():
    client, loops = warmcache.AsyncClient(ADDRESS, timeout=HOUR), []

    async def main(key):
        loops.append(weakref.ref(asyncio.get_running_loop()))
        loading = asyncio.Event()

        async def hang():
            loading.set()
            await asyncio.Event().wait()

        holder = asyncio.create_task(client.get_or_load(key, hang, lease=HOUR))
        await loading.wait()
        holder.cancel()
        assert await client.get_or_load(key, lambda: asyncio.sleep(0, "1"), wait=HOUR) == b"1"
        unread = asyncio.create_task(client.get_or_load(f"{key}2", hang, lease=HOUR))
        await asyncio.sleep(0)
        # It blocks the loop, so the lease has come and the task has not seen it.
        warmcache.Client(ADDRESS).get("a round trip")
        unread.cancel()
        assert await client.get_or_load(f"{key}2", lambda: asyncio.sleep(0, "1"), wait=HOUR)
        stall_server()
        stalled = asyncio.create_task(client.get("other"))
        await asyncio.sleep(0)
        stalled.cancel()
        os.kill(SERVER, signal.SIGCONT)
        assert await client.get(key) == b"1"

    asyncio.run(main("a"))
    asyncio.run(main("b"))
    gc.collect()
    assert [loop() for loop in loops] == [None, None]


def check_exiting_with_calls_in_progress():
    client = warmcache.Client(ADDRESS)

    def count():
        while True:
            client.increment("n")

    for _ in range(8):
        threading.Thread(target=count, daemon=True).start()
    while client.increment("n") < 1000:
        pass


def check_an_outage_is_logged_once():
    log = logging.handlers.BufferingHandler(10)
    logging.getLogger("warmcache").addHandler(log)
    client = warmcache.Client(ADDRESS, timeout=0.1)
    stall_server()
    assert [client.get_or_load("k", lambda: "1") for _ in range(3)] == [b"1"] * 3
    [record] = log.buffer
    assert f"unavailable: {ADDRESS}" in record.getMessage()


def check_closing_a_watch_ends_its_loop():
    watch = warmcache.Client(ADDRESS).watch()
    threading.Timer(0.1, watch.close).start()
    assert list(watch) == list(watch) == []

    async def main():
        watch = await warmcache.AsyncClient(ADDRESS).watch()
        asyncio.get_running_loop().call_soon(watch.close)
        assert [event async for event in watch] == []

    asyncio.run(main())


def count_with(client):
    return client.increment("n"), client.counters().calls


def check_a_pickle_has_the_settings():
    client = warmcache.Client(ADDRESS, timeout=HOUR, slots=7)
    client.increment("n")
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        assert pool.map(count_with, [client]) == [(2, 1)]
    assert count_with(copy.copy(client)) == (3, 2)
    assert asyncio.run(copy.deepcopy(warmcache.AsyncClient(ADDRESS)).get("n")) == b"3"
    stall_server()
    raises(warmcache.UnavailableError, "", copy.deepcopy(client.with_timeout(0.1)).get, "n")


def check_a_lone_caller_shares_the_connection_with_whatever_else_goes_on():
    client = warmcache.Client(ADDRESS, timeout=HOUR)
    watch, seen = client.watch("watched"), []
    watcher = threading.Thread(target=lambda: seen.append(next(watch).key))
    watcher.start()

    def outlast_the_lease():
        return client.get_or_load("other", lambda: "1") and time.sleep(2)

    client.get_or_load("k", outlast_the_lease, lease=1)
    assert client.contains("k")
    client.put_many([("watched", "1"), ("watched", "2")])
    watcher.join()
    assert seen == ["watched"]


def check_a_long_call_of_many_parts_goes_on_after_each_pause_for_signals():
    client = warmcache.Client(ADDRESS, timeout=HOUR, slots=900)
    entries = {f"key:{number}": "1" for number in range(20_000)}
    for _ in range(10):
        assert all(client.put_many(entries))


def check_a_task_that_outlives_its_loader_waits_as_others_do():
    client = warmcache.AsyncClient(ADDRESS, timeout=HOUR)

    async def main():
        again, spawned = asyncio.Event(), []

        async def later():
            await again.wait()
            return await client.get_or_load("k", lambda: asyncio.sleep(0, "own"), wait=HOUR)

        async def first():
            spawned.append(asyncio.create_task(later()))

        async def second():
            again.set()
            await asyncio.wait(spawned, timeout=0.2)
            return "second"

        await client.get_or_load("k", first)
        await client.remove("k")
        assert await client.get_or_load("k", second) == await spawned[0] == b"second"

    asyncio.run(main())


def check_calls_that_fail_at_once_let_other_tasks_run():
    client = warmcache.AsyncClient(ADDRESS, timeout=0.1)

    async def main():
        stall_server()
        await client.get_many(["a"], partial=True)
        other = asyncio.create_task(asyncio.sleep(0))
        for _ in range(5):
            await client.get_many(["a"], partial=True)
        assert other.done()

    asyncio.run(main())


def check_a_hook_that_fails_costs_no_call_and_counters_outlast_a_close():
    log = logging.handlers.BufferingHandler(10)
    logging.getLogger("warmcache").addHandler(log)
    with warmcache.Client(ADDRESS, on_call=lambda call: 1 / 0) as client:
        assert client.put("a", "1") and client.get("a") == b"1"
    [record] = log.buffer
    assert "on_call failed: ZeroDivisionError" in record.getMessage()
    assert count_with(client) == (1, 3)
    raises(TypeError, "on_call", warmcache.Client, ADDRESS, on_call=True)


def check_arguments():
    with warmcache.Client(ADDRESS) as client:
        assert client.put_many({"a": bytearray(b"1"), "b": memoryview(b"x2y")[1:2], "c": None})
        assert client.get_entries(key for key in "bcd") == [
            warmcache.Entry(b"2", None),
            warmcache.Entry(None, None),
            None,
        ]
        client.put("a", "1", ttl=timedelta(hours=1), if_absent=False)
        assert round(client.peek("a").ttl / 60) == 60
        assert client.get_json("missing", 7) == 7
        raises(TypeError, "_json", client.put, "a", 5)
        raises(TypeError, "str", client.get, b"a")
        raises(TypeError, "not one str", client.get_many, "abc")
        raises(TypeError, "no option ex", client.put, "a", "2", ex=5)
        raises(TypeError, "if_absent", client.put, "a", "2", if_equals=None)
        raises(TypeError, "if_absent", client.remove, "a", if_equals=None)
        raises(TypeError, "ttl must be", client.put, "a", "2", ttl="5m")
        raises(TypeError, "bytes, str or None", client.get_or_load, "k", dict)
        raises(ValueError, "only one", client.put, "a", "2", if_absent=True, if_present=True)
        raises(ValueError, "ttl must be", client.put, "a", "2", ttl=float("nan"))
        raises(ValueError, "JSON", client.put_json, "a", float("nan"))
        raises(ValueError, "delta", client.increment, "a", 1 << 63)
        raises(ValueError, "timeout", client.with_timeout, 0)
        raises(ValueError, "timeout", warmcache.Client, ADDRESS, timeout=0)
        raises(TypeError, "", client.put_many, ["ab"])
        raises(TypeError, "a list of str, not str", client.put, "a", "2", tags="red")
        raises(TypeError, "a tag must be a str, not int", client.invalidate_tags, [42])
        raises(TypeError, '{"ttl": 60}', client.put_many, [("a", "2", 60)])
        raises(TypeError, "", client.clear, None)
        client.put_many([("own", "1", {"ttl": None})], ttl=60, tags=iter(["red"]))
        assert client.peek("own").ttl
        assert pickle.loads(pickle.dumps(warmcache.NEVER)) is warmcache.NEVER
        for load in [client.get_or_load, client.get_or_load_json]:
            raises(TypeError, "loader must be a function", load, "a", "2")
            raises(TypeError, "AsyncClient", load, "k", lambda: asyncio.sleep(0))
        awaited = warmcache.AsyncClient(ADDRESS)
        for load in [awaited.get_or_load, awaited.get_or_load_json]:
            raises(TypeError, "loader must be a function", asyncio.run, load("a", "2"))
            raises(TypeError, "must be async", asyncio.run, load("k", lambda: "1"))
        client.put("binary", b"\xff")
        raises(ValueError, "'binary' is not JSON", client.get_json, "binary")
        error = raises(warmcache.RejectedError, "key:", client.get, "")
        assert pickle.loads(pickle.dumps(error)).code == 3
    assert client.get("a") == b"1"
    assert warmcache.slot("ключ", warmcache.DEFAULT_SLOTS) == 26
    # Making a client connects to nothing.
    for address in ["", "50051", "localhost", "redis://localhost:1"]:
        raises(warmcache.ConfigError, address, warmcache.Client, address)
    raises(warmcache.ConfigError, "tls_ca", warmcache.Client, ADDRESS, tls_ca="missing.pem")
    raises(ValueError, "slots", warmcache.Client, ADDRESS, slots=0)


if __name__ == "__main__":
    globals()[sys.argv[1]]()
