"""From a seed to a run's flags and faults.

| variable      | means                                          | default           |
|---------------|------------------------------------------------|-------------------|
| SYSTEM_SEED   | the first seed                                 | 0                 |
| SYSTEM_RUNS   | how many seeds, counting up                    | 3; 1 with a seed  |
| SYSTEM_LENGTH | how many faults a run has                      | each of them once |
| SYSTEM_FAULTS | only these, as `kill,move`; or all but `-move` | all               |
| SYSTEM_FLAGS  | fixed choices, as `journal=off,tls=None`       | none              |

A seed also fixes each caller's operations. How they interleave is up to the machine.
"""

import os
from dataclasses import dataclass
from random import Random
from types import SimpleNamespace

from .faults import FAULTS
from .flags import CHOICES

VARIABLES = ["SYSTEM_LENGTH", "SYSTEM_FAULTS", "SYSTEM_FLAGS"]


@dataclass
class Plan:
    seed: int
    flags: SimpleNamespace
    faults: list[str]
    command: str

    def __str__(self):
        flags = ",".join(f"{name}={it}" for name, it in vars(self.flags).items())
        return f"to repeat: {self.command}\nflags: {flags}\nfaults: {','.join(self.faults)}"


def deal(name, cards, number):
    """From a deck that is shuffled each time it runs out, so that a few draws give every card."""
    deck, place = divmod(number, len(cards))
    return Random(f"{name}/{deck}").sample(cards, len(cards))[place]


def items(text):
    return [it.strip() for it in text.split(",") if it.strip()]


def chosen_faults(text):
    if unknown := {it.removeprefix("-") for it in items(text)} - FAULTS.keys():
        raise ValueError(f"SYSTEM_FAULTS: {sorted(unknown)} are not among {list(FAULTS)}")
    wanted = [it for it in items(text) if not it.startswith("-")] or FAULTS
    return [it for it in wanted if f"-{it}" not in items(text)]


def fixed_flags(text):
    known = {f"{name}={it}": (name, it) for name, options in CHOICES.items() for it in options}
    if unknown := set(items(text)) - known.keys():
        raise ValueError(f"SYSTEM_FLAGS: {sorted(unknown)} are not among {list(known)}")
    return dict(known[it] for it in items(text))


def plan(seed, variables):
    flags = {name: deal(name, options, seed) for name, options in CHOICES.items()}
    flags |= fixed_flags(variables.get("SYSTEM_FLAGS", ""))
    names = chosen_faults(variables.get("SYSTEM_FAULTS", ""))
    length = int(variables.get("SYSTEM_LENGTH", len(names)))
    faults = [deal(f"faults/{seed}", names, number) for number in range(length)]
    given = [f"{name}={variables[name]}" for name in VARIABLES if name in variables]
    command = " ".join([f"SYSTEM_SEED={seed}", *given, "pytest tests/system/test_system.py"])
    return Plan(seed, SimpleNamespace(**flags), faults, command)


def plans(variables=os.environ):
    """By default, enough for every choice of every flag."""
    usual = 1 if "SYSTEM_SEED" in variables else max(map(len, CHOICES.values()))
    first, runs = int(variables.get("SYSTEM_SEED", 0)), int(variables.get("SYSTEM_RUNS", usual))
    return [plan(seed, variables) for seed in range(first, first + runs)]
