"""See __init__.py for how to extend it, and plan.py for how to repeat or lengthen it."""

import contextlib

import pytest

from .plan import plans
from .run import Run


@pytest.mark.parametrize(
    "plan",
    [
        pytest.param(
            it, id=f"seed-{it.seed}", marks=pytest.mark.timeout(1800 + 10 * len(it.faults))
        )
        for it in plans()
    ],
)
def test_no_fault_breaks_a_promise(plan, tmp_path, connect_in):
    print(f"{plan}\nlogs: {tmp_path}")
    with contextlib.ExitStack() as cleanup:
        run = Run(plan, tmp_path, connect_in, cleanup)
        run.go()
    problems = run.problems + list(run.history.problems())
    print(f"{run.history.now():8.3f} checked {sum(run.traffic.counts.values())} operations")
    if problems:
        pytest.fail("\n".join([f"seed {plan.seed}", *problems]), pytrace=False)
