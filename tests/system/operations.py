"""What callers do. Each operation makes a call, and notes its effects in register.py's terms."""

import time

from driving import PATIENCE, CallError

from . import register
from .caller import KEYS, PREFIXES
from .checker import Runs, Unknown
from .register import TAGS, tags_of

WEIGHTS = {}
NOT_A_COUNTER = "rejected 9"


def operation(weight):
    def add(function):
        WEIGHTS[function] = weight
        return function

    return add


def unless_failed(result):
    """For each key of a call on several: after any error, it may have been applied to some."""
    return Runs.UNANSWERED if isinstance(result, CallError) else Runs.ONCE


@operation(20)
def get(caller):
    key, name = caller.key(), caller.random.choice(["get", "get", "contains"])
    period, result = caller.call(name, key=key)
    if not caller.has_failed(period, result):
        caller.note(key, getattr(register, name), period, result)


@operation(10)
def get_with_ttl(caller):
    key = caller.key()
    period, entry = caller.call(caller.random.choice(["get_entry", "peek"]), key=key)
    if entry is None:
        caller.note(key, register.get, period, None)
    elif not caller.has_failed(period, entry):
        caller.note(key, register.get_with_ttl, period, entry["value"], left=entry["ttl"])


@operation(12)
def put(caller):
    key = caller.key()
    options = caller.ttl() | caller.random.choice([{}, {}, {"keep_ttl": True}])
    options["value"] = caller.value(key)
    period, stored = caller.call("put", key=key, tags=tags_of(options["value"]), **options)
    caller.note_write(key, register.put, period, stored, **caller.with_default_ttl(options))


@operation(10)
def conditional_put(caller):
    key = caller.key()
    conditions = [
        {"if_absent": True},
        {"if_present": True},
        {"if_equals": caller.likely_value(key)},
    ]
    options = caller.ttl() | caller.random.choice(conditions) | {"value": caller.value(key)}
    period, result = caller.call("swap", key=key, tags=tags_of(options["value"]), **options)
    if isinstance(result, dict):
        result = result["stored"], result["previous"] and result["previous"]["value"]
    caller.note_write(key, register.swap, period, result, **caller.with_default_ttl(options))


@operation(8)
def remove(caller):
    key = caller.key()
    condition = caller.random.choice([{}, {}, {"if_equals": caller.likely_value(key)}])
    period, removed = caller.call("remove", key=key, **condition)
    caller.note_write(key, register.remove, period, removed, **condition)


@operation(10)
def increment(caller):
    key, delta = caller.key(), caller.random.randint(1, 999)
    options = caller.random.choice([caller.ttl(), caller.ttl(), {"if_present": True}])
    period, total = caller.call("increment", key=key, delta=str(delta), **options)
    if isinstance(total, CallError) and total.kind == NOT_A_COUNTER:
        total = register.NO_COUNTER
    options = caller.with_default_ttl(options)
    caller.note_write(key, register.increment, period, total, delta=delta, **options)


@operation(5)
def set_ttl(caller):
    key, ttl = caller.key(), caller.ttl().get("ttl")
    period, found = caller.call("set_ttl", key=key, ttl=ttl)
    caller.note_write(key, register.set_ttl, period, found, ttl=None if ttl == "never" else ttl)


@operation(5)
def get_many(caller, keys=None):
    keys = keys or caller.keys()
    period, values = caller.call("get_many", keys=keys)
    if not caller.has_failed(period, values):
        for key, value in zip(keys, values, strict=True):
            caller.note(key, register.get, period, value)


@operation(2)
def get_many_partially(caller):
    keys = caller.keys()
    period, values = caller.call("get_many", keys=keys, partial=True)
    if not caller.has_failed(period, values):
        for key, value in zip(keys, values, strict=True):
            # It takes a key that could not be read for a miss.
            if value is not None or not caller.history.may_have_failed(period):
                caller.note(key, register.get, period, value)


@operation(3)
def put_many(caller):
    condition = caller.random.choice([{}, {"if_absent": True}])
    puts = [(key, caller.value(key), caller.ttl() | condition) for key in caller.keys()]
    entries = [[key, value, own | {"tags": tags_of(value)}] for key, value, own in puts]
    period, result = caller.call("put_many", entries=entries)
    answers = [Unknown.ANSWER] * len(puts) if caller.has_failed(period, result) else result
    for (key, value, own), stored in zip(puts, answers, strict=True):
        options = caller.with_default_ttl(own)
        caller.note(
            key, register.put, period, stored, unless_failed(result), value=value, **options
        )


@operation(1)
def remove_many(caller):
    keys = caller.keys()
    period, found = caller.call("remove_many_found", keys=keys)
    has_failed = caller.has_failed(period, found)
    for key in keys:
        removed = Unknown.ANSWER if has_failed else key in found
        caller.note(key, register.remove, period, removed, unless_failed(found))


@operation(2)
def invalidate(caller):
    tag = caller.random.choice(TAGS)
    period, result = caller.call("invalidate_tags", tags=[tag])
    for key in KEYS:
        caller.note_write(key, register.invalidate, period, result, tag=tag)


@operation(10)
def get_or_load(caller):
    key, ttl, history = caller.key(), caller.ttl(), caller.history
    value, load_time = caller.value(key), caller.random.choice([0, 0.005, 0.03])
    start = history.now()
    # No lease runs out, so each that ends has a cause in the history.
    sharing = caller.random.choice([{}, {"share_failure": True}])
    call = caller.client.start(
        "get_or_load", key=key, lease=600, tags=tags_of(value), **ttl, **sharing
    )
    if not call.loads():
        _, hit = caller.attempt(lambda: call.result(PATIENCE))
        if sharing and isinstance(hit, CallError) and hit.kind == "loader":
            return
        if not caller.has_failed(period := history.since(start), hit):
            caller.note(key, register.get, period, hit)
        return

    def note_step(effect, period, **arguments):
        # It hides the cache's errors, and then runs the loader anyway, or stores nothing.
        runs = Runs.AT_MOST_ONCE if history.may_have_failed(period) else Runs.ONCE
        caller.note(key, effect, period, runs=runs, value=value, **arguments)

    note_step(register.take_lease, history.since(start))
    time.sleep(load_time)
    if caller.random.random() < 0.1:
        period, result = caller.attempt(call.finish)
        assert result.kind == "loader"
        note_step(register.release_lease, period)
        return
    period, result = caller.attempt(lambda: call.finish(value=value))
    assert caller.has_failed(period, result) or result == value
    note_step(register.fill, period, **caller.with_default_ttl(ttl))


@operation(8)
def through_a_framework(caller):
    """Django's backend in Python, and Keyv's store in Node."""
    if caller.name.startswith("rust"):
        return
    key, ttl = f"{PREFIXES[-1]}{caller.random.randrange(3)}", caller.random.choice([0.3, 600, None])
    is_keyv = caller.name.startswith("node")
    method = caller.random.choice(["get", "get", "set", "delete"])
    value = caller.value(key) if method == "set" else None
    # Keyv has no tags.
    while is_keyv and value and tags_of(value):
        value = caller.value(key)
    arguments = {"value": value, "ttl": ttl, "tags": tags_of(value)} if value else {}
    period, result = caller.call("backend", method=method, key=key, **arguments)
    if method == "set":
        caller.note_write(key, register.put, period, result, value=value, ttl=ttl)
    elif method == "delete":
        caller.note_write(key, register.remove, period, result)
    elif not caller.has_failed(period, result):
        caller.note(key, register.get, period, result)


@operation(0.3)
def clear(caller):
    prefix = caller.random.choice(PREFIXES)
    period, result = caller.attempt(lambda: caller.stub("Clear", prefix=prefix))
    caller.has_failed(period, result)
    for key in [it for it in KEYS if it.startswith(prefix)]:
        # The leases may end a moment before the entries go.
        caller.note(key, register.end_lease, period, runs=Runs.AT_MOST_ONCE)
        caller.note(key, register.clear, period, runs=unless_failed(result))
