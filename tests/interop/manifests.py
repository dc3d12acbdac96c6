"""Writing cargo's settings."""

import json
import tomllib

from harness import ROOT


def toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{json.dumps(k)} = {toml(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value)


def write_toml(path, tables):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{name} = {toml(value)}\n" for name, value in tables.items()))


def profiles_for(packages):
    """Today's, so that no dependency needs a second build, but with `packages` unoptimized."""
    profiles = tomllib.loads((ROOT / "Cargo.toml").read_text())["profile"]
    quick = {"opt-level": 0, "debug": False, "incremental": False}
    profiles["dev"].setdefault("package", {}).update(dict.fromkeys(packages, quick))
    return profiles
