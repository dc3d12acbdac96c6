"""Calling rustc and rustdoc on the dependencies that cargo has built.

`cargo check` would compile them all again, and once more for each set of features.
"""

import json
import os
from itertools import pairwise

from harness import ROOT, run
from sources import crate_in, features_with, source_of, targets_of
from workspace import TODAY, WORKSPACE


def call(tool, package, crate, *arguments, without=None, variables=(), **options):
    """With the edition, dependencies and variables that cargo gave to `crate`."""
    note = json.loads((WORKSPACE / package / f"{crate.replace('-', '_')}.json").read_text())
    flags = [it for it in note["arguments"] if it.startswith("--edition=")]
    for flag, value in pairwise(note["arguments"]):
        if flag in ["--extern", "-L"] and value.partition("=")[0] != without:
            flags += [flag, value]
    environment = {**os.environ, **note["variables"], **dict(variables)}
    flags += ["--cap-lints=allow", *arguments]
    return run(tool, *flags, env=environment, cwd=ROOT, timeout=900, **options)


def library_arguments(source, features):
    package = crate_in(source)
    flags = [f'--cfg=feature="{it}"' for it in features_with(package, features)]
    return [targets_of(package, "lib")["warmcache"], "--crate-name=warmcache", *flags]


def compile_today(features, directory):
    """Today's library. Only the one without features can be linked, since that is quick."""
    emit = "--emit=metadata" if features else "--emit=link"
    flags = ["--crate-type=lib", emit, "--out-dir", directory]
    call("rustc", TODAY, TODAY, *library_arguments(ROOT, features), *flags)


def document(release, features, directory):
    """rustdoc's description of everything public in a release's library."""
    name, arguments = f"warmcache-{release}", library_arguments(source_of(release), features)
    flags = ["-Zunstable-options", "--output-format=json", "-o", directory]
    # A stable toolchain has this format too, but only behind the variable.
    call("rustdoc", name, name, *arguments, *flags, variables={"RUSTC_BOOTSTRAP": "1"})
    return json.loads((directory / "warmcache.json").read_text())


def compile_program(release, file, output, *flags, library=None, **options):
    """As a user of the release would, or with another `library` in the release's place."""
    if library:
        flags += ("--extern", f"warmcache={library}")
        options["without"] = "warmcache"
    package, crate = f"programs-{release}", f"warmcache-{release}"
    return call("rustc", package, crate, file, "-o", output, *flags, **options)
