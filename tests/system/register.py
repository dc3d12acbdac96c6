"""What the manual promises of one key.

Each effect takes the key's state and a call, and yields every (answer, next state) that is allowed.
"""

from math import inf
from typing import NamedTuple

# In seconds. A deadline passes through the wall clock when it is saved, and clients round TTLs.
CLOCK_ERROR = 0.05
NO_COUNTER = "no counter"
TAGS = ["blue", "green", "red"]


class Entry(NamedTuple):
    """It expires between `earliest` and `latest`, since its write ran at some time in a call."""

    value: str
    earliest: float = inf
    latest: float = inf


class State(NamedTuple):
    entry: Entry | None = None
    # The value that the holder of the lease is loading.
    lease: str | None = None
    # Whether one of that value's tags has been invalidated since the lease was granted.
    is_outdated: bool = False
    # The journal records no eviction, so a crash can bring this back.
    evicted: Entry | None = None


def aged(state, call):
    """The states that a call can find, once time has passed."""
    if not state.entry or call.start <= state.entry.latest:
        yield state
    if state.entry and call.end >= state.entry.earliest and state.entry.earliest < inf:
        yield state._replace(entry=None)


def new_entry(value, call, ttl):
    if ttl is None:
        return Entry(value)
    return Entry(value, call.start + ttl - CLOCK_ERROR, call.end + ttl + CLOCK_ERROR)


def tags_of(value):
    """Those that a value is always written with. An increment keeps them, and these digits."""
    digits = value.rstrip(".")[:-6]
    return [it for bit, it in enumerate(TAGS) if digits.isdigit() and int(digits) % 11 & 1 << bit]


def value_of(state):
    return state.entry and state.entry.value


def is_met(state, if_absent=False, if_present=False, if_equals=None):
    if if_equals is not None:
        return value_of(state) == if_equals
    return not (if_absent and state.entry or if_present and not state.entry)


# What callers do. Every write ends the lease, even if its condition is not met.


def get(state, call):
    yield value_of(state), state


def get_with_ttl(state, call, left):
    """A hit that said that the entry has `left` seconds, or None for ever."""
    if entry := state.entry:
        told = new_entry(entry.value, call, left)
        if told.earliest <= entry.latest and entry.earliest <= told.latest:
            yield entry.value, state


def contains(state, call):
    yield bool(state.entry), state


def put(state, call, value, ttl=None, keep_ttl=False, **condition):
    if not is_met(state, **condition):
        yield False, State(state.entry)
    elif keep_ttl and state.entry:
        yield True, State(state.entry._replace(value=value))
    else:
        yield True, State(new_entry(value, call, ttl))


def swap(state, call, **arguments):
    for stored, after in put(state, call, **arguments):
        yield (stored, value_of(state)), after


def remove(state, call, **condition):
    if is_met(state, **condition):
        yield bool(state.entry), State()
    else:
        yield False, State(state.entry)


def increment(state, call, delta, ttl=None, if_present=False):
    if not state.entry and if_present:
        yield None, State()
    elif not state.entry:
        yield str(delta), State(new_entry(str(delta), call, ttl))
    elif state.entry.value.isdigit():
        total = str(int(state.entry.value) + delta)
        yield total, State(state.entry._replace(value=total))
    else:
        yield NO_COUNTER, state


def set_ttl(state, call, ttl):
    entry = state.entry and new_entry(state.entry.value, call, ttl)
    yield bool(entry), state._replace(entry=entry, evicted=None)


def take_lease(state, call, value):
    """Only on a miss, and for one caller at a time."""
    if not state.entry and not state.lease:
        yield None, state._replace(lease=value, is_outdated=False)


def fill(state, call, value, ttl=None):
    if state.lease != value:
        yield None, state
    elif state.is_outdated:
        yield None, state._replace(lease=None)
    else:
        yield None, State(new_entry(value, call, ttl))


def release_lease(state, call, value):
    yield None, state._replace(lease=None) if state.lease == value else state


def invalidate(state, call, tag):
    entry, evicted = (
        it if it and tag not in tags_of(it.value) else None for it in [state.entry, state.evicted]
    )
    is_outdated = bool(state.lease) and (state.is_outdated or tag in tags_of(state.lease))
    yield None, State(entry, state.lease, is_outdated, evicted)


def clear(state, call):
    yield None, State()


# What happens to the server.


def evict(state, call):
    if state.entry:
        yield None, state._replace(entry=None, evicted=state.entry)


def end_lease(state, call):
    yield None, state._replace(lease=None)


def hand_over(state, call):
    """The new server errs towards an early deadline, by as long as its greeting took."""
    entry, took = state.entry, call.end - call.start
    entry = entry and entry._replace(earliest=entry.earliest - took)
    yield None, State(entry, evicted=state.evicted)


def replay_journal(state, call):
    yield None, state._replace(lease=None)
    if state.evicted:
        yield None, State(state.evicted)


def load_snapshot(state, call, saved):
    """`saved` is given as a Period, which the checker replaces by the entries held during it."""
    for entry in saved:
        yield None, State(entry)
