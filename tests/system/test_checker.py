"""Histories that the checker must accept, each beside a near one that it must reject."""

from itertools import permutations
from math import inf
from random import Random

import pytest
from driving import CallError

from . import register
from .checker import Call, Period, Runs, Unknown, check
from .history import History
from .register import NO_COUNTER, State


def call(effect, start, end=None, answer=Unknown.ANSWER, runs=Runs.ONCE, **arguments):
    end = start + 0.5 if end is None else end
    return Call(getattr(register, effect), start, end, arguments, answer, runs)


def put(value, *times, **options):
    return call("put", *times, value=value, **options)


def unanswered(effect, start, end=inf, **arguments):
    return call(effect, start, end, runs=Runs.UNANSWERED, **arguments)


def eviction(start=0, end=inf):
    return call("evict", start, end, runs=Runs.ANY_TIMES)


def load(start, saved):
    return call("load_snapshot", start, start, saved=Period(*saved))


def lease(value, start):
    return call("take_lease", start, value=value)


def fill(value, start):
    return call("fill", start, value=value)


def get(answer, *times):
    return call("get", *times, answer=answer)


ONE_TWO = [put("1", 1), put("2", 2)]
# It has that tag alone.
BLUE = "1000000"

# Each history, and all that a get at the time 10 may then give.
CASES = {
    "nothing written": ([], {None}),
    "a later put": (ONE_TWO, {"2"}),
    "puts that overlap": ([put("1", 1, 3), put("2", 2)], {"1", "2"}),
    "a get settles their order": ([put("1", 1, 3), put("2", 2), get("1", 4)], {"1"}),
    "a put in progress": ([put("1", 1), put("2", 2, 20)], {"1", "2"}),
    "a put in progress, once seen": ([put("1", 1), put("2", 2, 20), get("2", 3)], {"2"}),
    "a remove": ([*ONE_TWO, call("remove", 3)], {None}),
    "a clear": ([*ONE_TWO, call("clear", 3)], {None}),
    "an invalidation": ([put(BLUE, 1), call("invalidate", 2, tag="blue")], {None}),
    "of another tag": ([put(BLUE, 1), call("invalidate", 2, tag="red")], {BLUE}),
    "during a load": ([lease(BLUE, 1), call("invalidate", 2, tag="blue"), fill(BLUE, 3)], {None}),
    "before a load": ([call("invalidate", 1, tag="blue"), lease(BLUE, 2), fill(BLUE, 3)], {BLUE}),
    "an unmet condition": ([put("1", 1), put("2", 2, if_absent=True)], {"1"}),
    "an increment": ([put("1", 1), call("increment", 2, delta=2)], {"3"}),
    "an unanswered put": ([put("1", 1), unanswered("put", 2, value="2")], {"1", "2"}),
    "it can land late": ([unanswered("put", 1, value="1"), put("2", 2)], {"1", "2"}),
    "but not after its server died": ([unanswered("put", 1, 1.5, value="1"), put("2", 2)], {"2"}),
    "nor twice": ([put("1", 1), unanswered("increment", 2, delta=1)], {"1", "2"}),
    "nor again once seen": ([unanswered("put", 1, value="1"), get("1", 2), put("2", 3)], {"2"}),
    "eviction": ([eviction(), *ONE_TWO], {"2", None}),
    "eviction again": ([eviction(), put("1", 1), get(None, 2), put("2", 3)], {"2", None}),
    "eviction is for good": ([eviction(), *ONE_TWO, get(None, 3)], {None}),
    "eviction that nobody saw": ([*ONE_TWO, eviction(3, 4)], {"2", None}),
    "eviction that is over": ([eviction(0, 1.9), *ONE_TWO], {"2"}),
    "a TTL with time left": ([put("1", 1, ttl=20)], {"1"}),
    "a TTL that is up": ([put("1", 1, ttl=2)], {None}),
    "a TTL that may be up": ([put("1", 1, ttl=9)], {"1", None}),
    "a TTL that is kept": ([put("1", 1, ttl=5), put("2", 2, keep_ttl=True)], {None}),
    "a TTL that is lifted": ([put("1", 1, ttl=5), call("set_ttl", 2, ttl=None)], {"1"}),
    "a crash with a journal": ([*ONE_TWO, call("replay_journal", 3)], {"2"}),
    "it brings back the evicted": (
        [eviction(), *ONE_TWO, get(None, 3), call("replay_journal", 4)],
        {"2", None},
    ),
    "but not the removed": (
        [eviction(), *ONE_TWO, call("remove", 3, answer=False), call("replay_journal", 4)],
        {None},
    ),
    "a snapshot": ([*ONE_TWO, put("3", 4), load(5, saved=(3, 3.5))], {"2"}),
    "a snapshot under writes": ([*ONE_TWO, put("3", 4), load(5, saved=(3, 5))], {"2", "3"}),
    "a snapshot under a long put": ([put("1", 1), put("2", 2, 6), load(7, (3, 4))], {"1", "2"}),
    "a snapshot's TTL": ([put("1", 1, ttl=5), put("2", 3), load(4, saved=(2, 2.5))], {None}),
    "a hand-over": ([*ONE_TWO, call("hand_over", 3, 9)], {"2"}),
    "a load": ([lease("1", 1), fill("1", 3)], {"1"}),
    "a load after a put": ([lease("1", 1), put("2", 2), fill("1", 3)], {"2"}),
    "a load after a remove": ([lease("1", 1), call("remove", 2), fill("1", 3)], {None}),
    "a load after a clear": ([lease("1", 1), call("clear", 2), fill("1", 3)], {None}),
    "a load after a hand-over": ([lease("1", 1), call("hand_over", 2), fill("1", 3)], {None}),
}

REJECTED = {
    "a value from the future": [get("1", 1), put("1", 2)],
    "two winners": [put(it, 1, 2, answer=True, if_absent=True) for it in "12"],
    "a lost increment": [call("increment", 1, 2, answer="1", delta=1) for _ in range(2)],
    "a counter that is refused": [put("1", 1), call("increment", 2, answer=NO_COUNTER, delta=1)],
    "a wrong previous value": [*ONE_TWO, call("swap", 3, answer=(True, "1"), value="3")],
    "a remove that finds nothing": [put("1", 1), call("remove", 2, answer=False)],
    "two loaders": [lease("1", 1), lease("2", 2)],
    "a loader on a hit": [put("1", 1), lease("2", 2)],
    "a TTL that grew": [put("1", 1, ttl=50), call("get_with_ttl", 9, answer="1", left=50)],
    "a TTL that was lost": [put("1", 1, ttl=50), call("get_with_ttl", 9, answer="1", left=None)],
    "a TTL from nowhere": [put("1", 1), call("get_with_ttl", 9, answer="1", left=50)],
}


@pytest.mark.parametrize("name", CASES)
def test_a_get_may_give_exactly_these(name):
    calls, allowed = CASES[name]
    assert {it for it in [None, "1", "2", "3", BLUE] if not check([*calls, get(it, 10)])} == allowed


@pytest.mark.parametrize("name", REJECTED)
def test_it_rejects(name):
    assert check(REJECTED[name])


def has_an_order(calls):
    """By trying each order of each choice of calls."""

    def is_allowed(order):
        states = {State()}
        for number, it in enumerate(order):
            if any(later.end < it.start for later in order[number:]):
                return False
            outcomes = [pair for state in states for pair in it.effect(state, it, **it.arguments)]
            states = {after for answer, after in outcomes if it.answer in (answer, Unknown.ANSWER)}
        return bool(states)

    needed = {it for it in calls if it.runs is Runs.ONCE}
    orders = (it for size in range(len(calls) + 1) for it in permutations(calls, size))
    return any(needed <= set(order) and is_allowed(order) for order in orders)


def test_it_agrees_with_trying_every_order():
    random, verdicts = Random(0), []

    def any_call():
        start, value = random.uniform(0, 5), random.choice("12")
        times = start, start + random.uniform(0, 3)
        return random.choice(
            [
                put(value, *times),
                put(value, *times, if_absent=True, answer=random.random() < 0.5),
                get(random.choice([None, value]), *times),
                call("remove", *times, answer=random.random() < 0.5),
                unanswered("put", *times, value=value),
                unanswered("increment", start, delta=1),
            ]
        )

    for _ in range(500):
        calls = [any_call() for _ in range(5)]
        verdicts.append(has_an_order(calls))
        assert verdicts[-1] == (check(calls) is None), calls
    assert 100 < sum(verdicts) < 400


@pytest.mark.parametrize(("outage", "problems"), [((1.2, 1.8), 1), ((0, 0.5), 0), ((6, 7), 0)])
def test_only_an_outage_during_an_unanswered_write_ends_it(outage, problems):
    history = History()
    history.outages.append(Period(*outage))
    for it in [unanswered("put", 1, 1.5, value="1"), put("2", 3), get("1", 4)]:
        history.add("key", it)
    assert len(list(history.problems())) == problems


def test_an_excuse_covers_its_own_time_and_kinds():
    history = History()
    with history.excusing("unavailable"):
        during = history.since(history.now())
    for period, kind in [
        (during, "unavailable"),
        (during, "other"),
        (Period(1e6, 1e6), "unavailable"),
    ]:
        history.add_failure(period, "someone", CallError({"error": kind, "message": ""}))
    wrong_kind, too_late = history.problems()
    assert "other" in wrong_kind and "unavailable" in too_late
