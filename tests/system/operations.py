"""What callers do. Each operation makes a call, and notes its effects in register.py's terms."""

import time

from driving import PATIENCE, CallError

from . import register
from .caller import KEYS, PREFIXES
from .checker import Runs, Unknown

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
    period, stored = caller.call("put", key=key, **options)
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
    period, result = caller.call("swap", key=key, **options)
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
    key, delta, ttl = caller.key(), caller.random.randint(1, 999), caller.ttl()
    period, total = caller.call("increment", key=key, delta=str(delta), **ttl)
    if isinstance(total, CallError) and total.kind == NOT_A_COUNTER:
        total = register.NO_COUNTER
    options = caller.with_default_ttl(ttl)
    caller.note_write(key, register.increment, period, total, delta=delta, **options)


@operation(5)
def set_ttl(caller):
    key, ttl = caller.key(), caller.ttl().get("ttl")
    period, found = caller.call("set_ttl", key=key, ttl=ttl)
    caller.note_write(key, register.set_ttl, period, found, ttl=ttl)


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
    entries = [[key, caller.value(key)] for key in caller.keys()]
    options = caller.ttl() | caller.random.choice([{}, {"if_absent": True}])
    period, result = caller.call("put_many", entries=entries, **options)
    answers = [Unknown.ANSWER] * len(entries) if caller.has_failed(period, result) else result
    runs, options = unless_failed(result), caller.with_default_ttl(options)
    for (key, value), stored in zip(entries, answers, strict=True):
        caller.note(key, register.put, period, stored, runs, value=value, **options)


@operation(1)
def remove_many(caller):
    keys = caller.keys()
    period, count = caller.call("remove_many", keys=keys)
    # The count tells which keys were found only if it is none of them, or all.
    answers = {} if caller.has_failed(period, count) else {0: False, len(keys): True}
    removed = answers.get(count, Unknown.ANSWER)
    for key in keys:
        caller.note(key, register.remove, period, removed, unless_failed(count))


@operation(10)
def get_or_load(caller):
    key, ttl, history = caller.key(), caller.ttl(), caller.history
    value, load_time = caller.value(key), caller.random.choice([0, 0.005, 0.03])
    start = history.now()
    # No lease runs out, so each that ends has a cause in the history.
    sharing = caller.random.choice([{}, {"share_failure": True}])
    call = caller.client.start("get_or_load", key=key, lease=600, **ttl, **sharing)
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


@operation(0.3)
def clear(caller):
    prefix = caller.random.choice(PREFIXES)
    period, result = caller.attempt(lambda: caller.stub("Clear", prefix=prefix))
    caller.has_failed(period, result)
    for key in [it for it in KEYS if it.startswith(prefix)]:
        # The leases may end a moment before the entries go.
        caller.note(key, register.end_lease, period, runs=Runs.AT_MOST_ONCE)
        caller.note(key, register.clear, period, runs=unless_failed(result))
