"""What a run's callers saw and what was done to its servers, and the verdict on that."""

import contextlib
import time
from collections import defaultdict
from dataclasses import dataclass, replace
from math import inf

from .checker import Call, Period, Runs, Unknown, check

SHOWN_CALLS = 25


@dataclass
class Failure:
    period: Period
    by: str
    kind: str
    message: str


@dataclass
class Excuse:
    """Calls that overlap it may fail with these kinds of error."""

    kinds: set[str]
    start: float
    end: float = inf


class History:
    def __init__(self):
        self.origin = time.monotonic()
        self.by_key, self.of_every_key = defaultdict(list), []
        self.failures, self.excuses = [], []
        # Periods by whose end no server was running.
        self.outages = []

    def now(self):
        return time.monotonic() - self.origin

    def since(self, start):
        return Period(start, self.now())

    def add(self, key, call):
        self.by_key[key].append(call)

    def add_to_every_key(self, effect, period, runs=Runs.ONCE, **arguments):
        self.of_every_key.append(Call(effect, *period, arguments, runs=runs, by="server"))

    def add_failure(self, period, by, error):
        self.failures.append(Failure(period, by, error.kind, str(error)))

    @contextlib.contextmanager
    def excusing(self, *kinds):
        excuse = Excuse(set(kinds), self.now())
        self.excuses.append(excuse)
        yield
        excuse.end = self.now()

    def may_have_failed(self, period):
        """For a call that hides its errors."""
        return any(period.overlaps(it) for it in self.excuses)

    def settled(self, call):
        """A write with no answer can be applied at any later time, unless its server has died."""
        if call.runs is not Runs.UNANSWERED:
            return call
        ends = [max(call.end, it.end) for it in self.outages if it.overlaps(call)]
        return replace(call, end=max(ends, default=inf))

    def problems(self):
        unexcused = [
            failure
            for failure in self.failures
            if not any(
                failure.kind in it.kinds and failure.period.overlaps(it) for it in self.excuses
            )
        ]
        for it in unexcused[:SHOWN_CALLS]:
            yield f"{show_period(it.period)} a call by {it.by} failed: {it.message}"
        for key, own in sorted(self.by_key.items()):
            calls = [self.settled(it) for it in own] + self.of_every_key
            if violation := check(calls):
                yield show_violation(key, calls, violation)


def show_period(period):
    return f"[{period.start:.4f}, {period.end:.4f}]"


def show_call(call):
    arguments = ", ".join(f"{name}={it!r:.60}" for name, it in call.arguments.items())
    answer = "" if call.answer is Unknown.ANSWER else f" -> {call.answer!r:.40}"
    runs = "" if call.runs is Runs.ONCE else f" ({call.runs.name})"
    return f"{show_period(call)} {call.by}: {call.effect.__name__}({arguments}){answer}{runs}"


def show_violation(key, calls, violation):
    begun = [it for it in calls if it.start <= violation.call.end]
    latest = sorted(begun, key=lambda it: it.end)[-SHOWN_CALLS:]
    lines = [f"{key}: no order explains {show_call(violation.call)}"]
    for state in violation.states:
        entry = state.entry and state.entry._replace(value=state.entry.value[:40])
        lines.append(f"could hold {entry}, with the lease {state.lease!r:.40}")
    return "\n    ".join(lines + [show_call(it) for it in sorted(latest, key=lambda it: it.start)])
