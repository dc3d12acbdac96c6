"""Rust programs that were written against a release still compile."""

import json

import pytest
from compiling import compile_program, document
from harness import ROOT
from releases import RELEASES, each_release
from rust_uses import PRELUDE, Uses
from sources import crate_in, features_with, packages_in, public_features, source_of

CHECK = "--emit=metadata"


def crate_of(release):
    return crate_in(source_of(release))


def failing_lines(release, lines, directory, library=None):
    """Each line that does not compile, with the reason."""
    file = directory / "uses.rs"
    file.write_text("\n".join(lines))
    flags = [CHECK, "--crate-type=lib", "--error-format=json"]
    done = compile_program(release, file, directory / "out", *flags, library=library, check=False)
    failures = {
        lines[span["line_start"] - 1]: error["message"]
        for error in map(json.loads, done.stderr.splitlines())
        for span in error["spans"]
        if error["level"] == "error" and span["is_primary"] and span["file_name"] == str(file)
    }
    assert failures or done.returncode == 0, done.stderr
    return failures


def report(failures):
    return "\n".join(f"{reason}\n    {line}" for line, reason in failures.items())


@each_release()
def test_each_feature_still_turns_on_what_it_did(release):
    then, now = crate_of(release), crate_in(ROOT)
    for feature in public_features(then):
        assert features_with(now, [feature]) >= features_with(then, [feature])


@pytest.mark.parametrize(
    ("release", "features"),
    [
        pytest.param(release, features, id=f"{release}-{''.join(features) or 'none'}")
        for release in RELEASES
        for features in [
            [],
            *([it] for it in public_features(crate_of(release)) if it != "default"),
        ]
    ],
)
def test_every_public_item_can_be_used_as_before(release, features, todays_library, tmp_path):
    library = todays_library(features)
    uses = Uses(document(release, features, tmp_path))
    assert any("::get::<Q>(" in line for line in uses.certain) and uses.possible
    lines = [PRELUDE, *uses.certain, *uses.possible]
    never_true = failing_lines(release, lines, tmp_path)
    wrong = {line: why for line, why in never_true.items() if line not in uses.possible}
    assert not wrong, f"rust_uses.py misread the release:\n{report(wrong)}"
    lines = [line for line in lines if line not in never_true]
    broken = failing_lines(release, lines, tmp_path, library)
    assert not broken, report(broken)


@each_release()
def test_the_examples_and_library_tests_compile(release, todays_library, tmp_path):
    """Each with no more features than it asked for."""
    packages = packages_in(source_of(release))
    names = packages.keys() & {"warmcache", "warmcache-library-tests"}
    targets = [it for name in sorted(names) for it in packages[name]["targets"]]
    # A test that needs the server is of the binary, which has checks of its own.
    tests = [it for it in targets if "server" not in it.get("required-features", [])]
    programs = [it for it in targets if it["kind"] == ["example"]]
    programs += [it for it in tests if it["kind"] == ["test"]]
    assert {"library", "embedded"} <= {it["name"] for it in programs}
    for it in programs:
        library = todays_library(it.get("required-features", []))
        flags = [CHECK, "--test"] if it["kind"] == ["test"] else [CHECK]
        compile_program(release, it["src_path"], tmp_path / "out", *flags, library=library)
