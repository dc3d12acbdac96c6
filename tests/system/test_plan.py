"""The variables choose what they say, and the usual runs leave nothing out."""

import pytest

from .faults import FAULTS
from .flags import CHOICES
from .plan import plans


def test_the_usual_runs_have_every_choice_and_each_has_every_fault():
    for name, options in CHOICES.items():
        assert {getattr(it.flags, name) for it in plans({})} == set(options)
    assert all(sorted(it.faults) == sorted(FAULTS) for it in plans({}))


def test_a_failures_command_repeats_its_plan():
    variables = {"SYSTEM_LENGTH": "40", "SYSTEM_FAULTS": "-kill", "SYSTEM_FLAGS": "tls=None"}
    failed = plans(variables | {"SYSTEM_SEED": "7", "SYSTEM_RUNS": "5"})[-1]
    assert (failed.seed, len(failed.faults), failed.flags.tls) == (11, 40, None)
    assert set(failed.faults) == FAULTS.keys() - {"kill"}
    assert plans(dict(it.split("=", 1) for it in failed.command.split() if "=" in it)) == [failed]


@pytest.mark.parametrize("name", ["SYSTEM_FAULTS", "SYSTEM_FLAGS"])
def test_a_mistyped_name_is_refused(name):
    with pytest.raises(ValueError, match=f"{name}.*kil"):
        plans({name: "kil"})
