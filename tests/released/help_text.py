"""The commands and flags of a binary, read from its help."""

import re
from dataclasses import dataclass

from harness import run


@dataclass
class Flag:
    long: str
    short: str | None
    value_name: str | None
    variable: str | None
    default: str | None
    choices: list


def parse_flag(text):
    def noted(pattern):
        found = re.search(rf"\[{pattern}\]", " ".join(text.split()))
        return found and found[1]

    short, long, value_name = re.match(r"\s+(?:(-\w), )?(--[\w-]+)(?: <(.*?)>)?", text).groups()
    choices = re.findall(r"[\w-]+", noted("possible values: (.*?)") or "")
    return Flag(long, short, value_name, noted(r"env: (\w+)="), noted("default: (.*?)"), choices)


def commands_of(binary, command=()):
    """Each command, as a tuple of words, with its flags by name."""
    text = run(binary, *command, "-h", env={}, timeout=60).stdout
    if listed := re.search(r"(?s)Commands:\n(.*?)\n\n", text):
        names = re.findall(r"(?m)^  (?!help )([\w-]+)", listed[1])
        return {k: v for name in names for k, v in commands_of(binary, (*command, name)).items()}
    flags = map(parse_flag, re.split(r"(?m)^(?=  -\w, --|      --)", text)[1:])
    # The first release's help of serve shows the client's flags too, which it refuses.
    unused = ["--help", *(["--addr", "--json"] if command == ("serve",) else [])]
    return {command: {it.long: it for it in flags if it.long not in unused}}
