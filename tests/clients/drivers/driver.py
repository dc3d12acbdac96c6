"""Drives the Python clients. Usage: driver.py python|asyncio SETTINGS. See ../driving.py."""

import asyncio
import functools
import inspect
import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import warmcache

IS_ASYNC, SETTINGS = sys.argv[1] == "asyncio", json.loads(sys.argv[2])
ERRORS = {
    warmcache.ConfigError: "config",
    warmcache.UnavailableError: "unavailable",
    warmcache.OutcomeUnknownError: "outcome unknown",
    json.JSONDecodeError: "json",
    LookupError: "loader",
}
threads, loads, tasks, watches, reports = ThreadPoolExecutor(200), {}, {}, [], []


def read(value):
    return bytes.fromhex(value["hex"]) if isinstance(value, dict) else value


def with_never(options):
    if options.get("ttl") == "never":
        options["ttl"] = warmcache.NEVER
    return options


def show(result):
    if isinstance(result, bytes):
        try:
            return result.decode()
        except UnicodeDecodeError:
            return {"hex": result.hex()}
    return {name: getattr(result, name) for name in result.__slots__}


def say(**message):
    print(json.dumps(message, default=show), flush=True)


def keep_report(call):
    fields = {name: getattr(call, name) for name in ["operation", "key", "hits", "misses"]}
    reports.append({**fields, "loaded": call.load_duration is not None, "failed": bool(call.error)})


@functools.cache
def connect():
    if "on_call" in SETTINGS:
        SETTINGS["on_call"] = keep_report
    return (warmcache.AsyncClient if IS_ASYNC else warmcache.Client)(**SETTINGS)


class Text:
    dumps, loads = staticmethod(str), staticmethod(bytes.decode)


@functools.cache
def django_backend(prefix):
    """It stores text and counters under the keys that the other calls use."""
    sys.path.append(os.environ["FRAMEWORKS"])
    from warmcache.django import WarmCache

    options = {name: it for name, it in SETTINGS.items() if name != "addr"} | {"serializer": Text}
    params = {"KEY_PREFIX": prefix, "KEY_FUNCTION": lambda key, *_: key, "OPTIONS": options}
    return WarmCache(SETTINGS["addr"], params)


async def call_django(method, key, value=None, ttl=None, tags=None):
    prefix, key = key.split(":")
    function = getattr(django_backend(prefix), f"a{method}" if IS_ASYNC else method)
    if method == "set":
        await call(function, key, int(value) if value.isdigit() else value, ttl, tags=tags)
        return True
    result = await call(function, key)
    return str(result) if type(result) is int else result


async def call(method, *arguments, **options):
    if inspect.iscoroutinefunction(method):
        return await method(*arguments, **options)
    work = functools.partial(method, *arguments, **options)
    return await asyncio.get_running_loop().run_in_executor(threads, work)


def loader_of(number, convert):
    loop = asyncio.get_running_loop()

    async def load():
        loads[number] = loop.create_future()
        say(id=number, loading=True)
        return convert((await loads[number])["value"])

    return load if IS_ASYNC else lambda: asyncio.run_coroutine_threadsafe(load(), loop).result()


def nested_loader(client, key, inner):
    async def load():
        return b"outer " + await client.get_or_load(key, lambda: asyncio.sleep(0, inner), wait=3600)

    if IS_ASYNC:
        return load
    return lambda: b"outer " + client.get_or_load(key, lambda: inner, wait=3600)


async def count(client, key, times):
    if IS_ASYNC:
        return [await client.increment(key) for _ in range(times)]
    return await call(lambda: [client.increment(key) for _ in range(times)])


async def run(number, name, options):
    client = connect()
    if "timeout" in options:
        client = client.with_timeout(options.pop("timeout"))
    for field in {"value", "if_equals"} & options.keys():
        options[field] = options[field] if name == "put_json" else read(options[field])
    with_never(options)
    if options.pop("tags_after", False):
        options["tags"] = lambda value: value.split(" ")
    match name:
        case "get_or_load" if "inner" in options:
            options["loader"] = nested_loader(client, options["key"], options.pop("inner"))
        case "get_or_load":
            options["loader"] = loader_of(number, read)
        case "get_or_load_json":
            options["loader"] = loader_of(number, lambda value: value)
        case "put_many":
            options["entries"] = [
                (key, read(value), *map(with_never, own)) for key, value, *own in options["entries"]
            ]
        case "increment":
            total = await call(client.increment, **{**options, "delta": int(options["delta"])})
            return None if total is None else str(total)
        case "backend":
            return await call_django(**options)
        case "stats":
            stats = await call(client.stats)
            return {name: getattr(stats, name) for name in ["size", "hits", "default_ttl"]}
        case "count":
            callers = [count(client, key, options["times"]) for key in options["keys"]]
            return await asyncio.gather(*callers)
        case "store_again":
            value = await call(client.get_json, **options)
            return await call(client.put_json, value=value, **options)
        case "cancel":
            return all(tasks[it].cancel() for it in options["ids"])
        case "reports":
            return reports
        case "watch":
            return watches.append(await call(client.watch, **options))
        case "next_event":
            return await (anext(watches[-1]) if IS_ASYNC else call(next, watches[-1]))
    return await call(getattr(client, name), **options)


async def answer(command):
    number = command.pop("id")
    try:
        say(id=number, result=await run(number, command.pop("call"), command))
    except warmcache.RejectedError as error:
        say(id=number, error=f"rejected {error.code}", message=str(error))
    except Exception as error:
        kind = next((name for it, name in ERRORS.items() if isinstance(error, it)), "other")
        say(id=number, error=kind, message=repr(error))
    finally:
        del tasks[number]


async def main():
    async with asyncio.TaskGroup() as group:
        while line := await call(sys.stdin.readline):
            command = json.loads(line)
            if "finish" in command:
                loads.pop(command["finish"]).set_result(command)
            else:
                tasks[command["id"]] = group.create_task(answer(command))


asyncio.run(main())
