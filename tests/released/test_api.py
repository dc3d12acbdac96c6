"""Programs that were written against the release still build."""

import json
import shutil
import tomllib

import pytest
from harness import RELEASED_BUILD, ROOT, run

# The crates that the released examples and tests use, besides its dev-dependencies.
OTHER_CRATES = ["bytes", "crc32fast", "foldhash", "serde", "tempfile"]


def test_the_grpc_contract_has_no_breaking_change(released_source):
    run("buf", "breaking", "--against", released_source, cwd=ROOT)


def dependency(name, wanted):
    fields = {"version": wanted} if isinstance(wanted, str) else wanted
    pairs = (f"{key} = {json.dumps(value)}" for key, value in fields.items() if key != "optional")
    return f"{name} = {{ {', '.join(pairs)} }}\n"


def check_project(project, released_source, crate, features, *targets):
    """Compiles `project` as another package, which depends on the warmcache in `crate`."""
    manifest = tomllib.loads((released_source / "Cargo.toml").read_text())
    crates = {name: manifest["dependencies"][name] for name in OTHER_CRATES}
    crates |= manifest["dev-dependencies"]
    crates["warmcache"] = {"path": str(crate), "default-features": False, "features": features}
    (project / "Cargo.toml").write_text(
        '[package]\nname = "user"\nedition = "2024"\n[dependencies]\n'
        + "".join(dependency(name, wanted) for name, wanted in crates.items())
    )
    shutil.copy(crate / "Cargo.lock", project)
    run("cargo", "check", "--target-dir", RELEASED_BUILD, *targets, cwd=project)


def test_the_released_library_tests_compile_without_features(released_source, tmp_path):
    shutil.copytree(released_source / "tests", tmp_path / "tests")
    check_project(tmp_path, released_source, ROOT, [], "--test=library", "--test=memory")


@pytest.mark.parametrize("feature", ["client", "server", "default"])
def test_the_released_examples_compile(released_source, tmp_path, feature):
    shutil.copytree(released_source / "examples", tmp_path / "examples")
    examples = [f"--example={path.stem}" for path in (tmp_path / "examples").glob("*.rs")]
    assert examples
    check_project(tmp_path, released_source, ROOT, [feature], *examples)


def test_every_released_name_keeps_its_signature(released_source, tmp_path):
    (tmp_path / "src").mkdir()
    shutil.copy(ROOT / "tests/released/signatures.rs", tmp_path / "src/lib.rs")
    # Against the release too, so that the list cannot be edited to match a break.
    for crate in [released_source, ROOT]:
        check_project(tmp_path, released_source, crate, ["client"])
