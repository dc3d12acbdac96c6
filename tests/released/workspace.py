"""A cargo workspace that builds every release without compiling any dependency again.

Cargo reuses a dependency's build only if its version, features and profile are the same. So the
workspace has today's lock file and profiles, and an empty package that depends on all that today's
does. Whatever it builds has a commit in its name, and so cannot replace a build of today's.
"""

import os
import tomllib
from pathlib import Path

from builds import PATIENCE
from harness import BUILD, ROOT, run
from manifests import profiles_for, write_toml
from releases import RELEASES
from sources import HOME, crate_in, public_features, source_of, targets_of

WORKSPACE = HOME / "workspace"
TODAY = "warmcache-today"
TABLES = {None: "dependencies", "dev": "dependencies", "build": "build-dependencies"}


def dependencies(crate, kinds, keep_optional=False):
    """A manifest's tables of them. Those for tests join the ordinary ones."""
    tables = {"dependencies": {}}
    for it in (it for it in crate["dependencies"] if it["kind"] in kinds):
        assert "path" not in it, f"teach {__file__} to build {it['name']}"
        parent = tables
        if it["target"]:
            parent = tables.setdefault("target", {}).setdefault(it["target"], {})
        table, name = parent.setdefault(TABLES[it["kind"]], {}), it["rename"] or it["name"]
        other = table.get(name, {})
        table[name] = {
            "package": it["name"],
            "version": it["req"],
            "features": it["features"] + other.get("features", []),
            "default-features": it["uses_default_features"] or other.get("default-features", False),
            "optional": keep_optional and it["optional"],
        }
    return tables


def write_package(name, crate, tables, build=False):
    about = {"name": name, "version": crate["version"], "edition": crate["edition"], "build": build}
    tables |= {"package": about, "lints": {"rust": {"warnings": "allow"}}}
    write_toml(WORKSPACE / name / "Cargo.toml", tables)
    return name


def write_library(name, source, path):
    crate = crate_in(source)
    tables = dependencies(crate, [None, "build"], keep_optional=True)
    [build] = targets_of(crate, "custom-build").values()
    write_package(
        name, crate, {"lib": {"path": path}, "features": crate["features"], **tables}, build
    )
    # The build script reads it from the package's directory.
    link = WORKSPACE / name / "proto"
    # Made anew, it would have cargo build the package again.
    if link.resolve() != (source / "proto").resolve():
        link.unlink(missing_ok=True)
        link.symlink_to(source / "proto")
    return name


def write_today():
    crate, empty = crate_in(ROOT), WORKSPACE / "empty.rs"
    if not empty.exists():
        empty.touch()
    for_tests = {"lib": {"path": str(empty)}, **dependencies(crate, ["dev"])}
    return [write_library(TODAY, ROOT, str(empty)), write_package("todays-tests", crate, for_tests)]


def write_release(release):
    source, name = source_of(release), f"warmcache-{release}"
    crate = crate_in(source)
    write_library(name, source, targets_of(crate, "lib")["warmcache"])

    # Apart from the library, since only another package can call that by its usual name.
    programs = {name: targets_of(crate, "bin")["warmcache"]}
    if release.has("drivers"):
        programs[f"driver-{release}"] = targets_of(crate, "example")["client_driver"]
    tables = dependencies(crate, [None, "dev"])
    library = {"package": name, "path": f"../{name}", "features": public_features(crate)}
    tables["dependencies"]["warmcache"] = library
    tables["bin"] = [{"name": name, "path": path} for name, path in programs.items()]
    return [name, write_package(f"programs-{release}", crate, tables)]


def write_lock_file():
    """Today's versions, and a release's own of any crate that today's code no longer has."""
    locked = {}
    for source in [ROOT, *map(source_of, reversed(RELEASES))]:
        for it in tomllib.loads((source / "Cargo.lock").read_text())["package"]:
            major, minor, _ = it["version"].split(".", 2)
            if "source" in it:
                locked.setdefault((it["name"], major, major == "0" and minor), it)
    write_toml(WORKSPACE / "Cargo.lock", {"version": 4, "package": list(locked.values())})


def write_workspace():
    WORKSPACE.mkdir(parents=True, exist_ok=True)
    members = write_today() + [it for release in RELEASES for it in write_release(release)]
    workspace = {"members": members, "resolver": "3"}
    write_toml(WORKSPACE / "Cargo.toml", {"workspace": workspace, "profile": profiles_for(members)})
    write_lock_file()


def build_releases():
    """Into today's target directory."""
    write_workspace()
    wrapper = {"RUSTC_WORKSPACE_WRAPPER": str(Path(__file__).with_name("note_rustc.py"))}
    flags = ["--manifest-path", WORKSPACE / "Cargo.toml", "--target-dir", BUILD.parent]
    run("cargo", "build", *flags, env=os.environ | wrapper, cwd=ROOT, timeout=PATIENCE)
