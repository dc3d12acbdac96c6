"""Whether one key's calls can be put in an order that register.py allows. It does no I/O.

It goes through time, and keeps each state that the key can be in, with the open calls that have
already taken effect in it. When a call ends, the states in which it cannot have run are dropped.
This is the just-in-time search of Gavin Lowe's "Testing for Linearizability".
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple

from .register import State, aged


class Unknown(Enum):
    ANSWER = auto()


class Runs(Enum):
    ONCE = auto()
    AT_MOST_ONCE = auto()
    # Likewise, for a write whose outcome is unknown. Its end must be the last chance that it had.
    UNANSWERED = auto()
    # As eviction from a full cache.
    ANY_TIMES = auto()


class Period(NamedTuple):
    start: float
    end: float

    def overlaps(self, other):
        return self.start <= other.end and other.start <= self.end


@dataclass(eq=False)
class Call:
    """It takes effect at one moment from `start` to `end`."""

    effect: Callable
    start: float
    end: float
    arguments: dict = field(default_factory=dict)
    answer: Any = Unknown.ANSWER
    runs: Runs = Runs.ONCE
    by: str = ""


class Violation(NamedTuple):
    """No order explains `call`. Before it, the key could be in `states`."""

    call: Call
    states: set[State]


class Search:
    def __init__(self):
        self.ways = {(State(), frozenset())}
        self.open = set()
        # For each period that a call looks back on, the entries that the key can have held.
        self.held, self.open_periods = {}, set()

    def outcomes(self, state, call):
        arguments = {
            name: self.held[it] if isinstance(it, Period) else it
            for name, it in call.arguments.items()
        }
        for found in aged(state, call):
            for answer, after in call.effect(found, call, **arguments):
                if call.answer is Unknown.ANSWER or call.answer == answer:
                    yield after

    def explore(self, last=None):
        """Runs the open calls in every order, and gives the ways that end with `last`."""
        ended = {way for way in self.ways if last in way[1]}
        seen = self.ways - ended
        to_do = list(seen)
        while to_do:
            state, done = to_do.pop()
            for call in self.open - done:
                now_done = done if call.runs is Runs.ANY_TIMES else done | {call}
                for after in self.outcomes(state, call):
                    way = after, now_done
                    if call is last:
                        ended.add(way)
                    if way not in seen and last not in now_done:
                        seen.add(way)
                        to_do.append(way)
        for period in self.open_periods:
            self.held[period].update(state.entry for state, _ in seen | ended)
        return ended

    def begin_call(self, call):
        self.open.add(call)

    def end_call(self, call):
        ways = self.explore(call) | (set() if call.runs is Runs.ONCE else self.ways)
        if not ways:
            return Violation(call, {state for state, _ in self.ways})
        self.ways = {(state, done - {call}) for state, done in ways}
        self.open.remove(call)

    def begin_period(self, period):
        self.held[period] = set()
        self.open_periods.add(period)

    def end_period(self, period):
        self.explore()
        self.open_periods.remove(period)


def check(calls):
    """The first Violation, or None. A Period among a call's arguments must end by its start."""
    search = Search()
    periods = {it for call in calls for it in call.arguments.values() if isinstance(it, Period)}
    steps = [search.begin_period, search.end_period, search.begin_call, search.end_call]
    events = [(it[side], side, it) for it in periods for side in (0, 1)]
    events += [(it.start, 2, it) for it in calls] + [(it.end, 3, it) for it in calls]
    for _, step, subject in sorted(events, key=lambda event: event[:2]):
        if violation := steps[step](subject):
            return violation
    return None
