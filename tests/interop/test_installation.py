"""The ways to install warmcache, and the files in deploy/."""

import json
import re
import shutil
import tarfile
from pathlib import Path

import pytest
from builds import OUTSIDE, outside_build
from harness import BINARY, ROOT, need, run

# The test is of what gets packaged, so only warmcache itself needs a release's settings.
LIKE_A_RELEASE = [
    "--debug",
    "--config=profile.dev.package.warmcache.debug-assertions=false",
    "--config=profile.dev.package.warmcache.overflow-checks=false",
]
# As the tests' build has it, so that all that depends on tokio is compiled already.
SAME_TOKIO = "--features=tokio/rt-multi-thread"


def from_git(build, tmp_path):
    return ["--git", ROOT.as_uri(), "warmcache"]


def from_crate(build, tmp_path):
    flags = ["--package", "warmcache", "--locked", "--allow-dirty", "--no-verify"]
    build("cargo", "package", *flags, cwd=ROOT)
    with tarfile.open(max((OUTSIDE / "package").glob("*.crate"))) as crate:
        crate.extractall(tmp_path / "crate", filter="data")
    return ["--path", next((tmp_path / "crate").iterdir())]


@pytest.mark.parametrize("source", [from_git, from_crate])
def test_an_installed_binary_does_the_main_job_elsewhere(serve, tmp_path, source):
    flags = ["--locked", "--root", tmp_path / "installed", *LIKE_A_RELEASE, SAME_TOKIO]
    with outside_build() as build:
        build("cargo", "install", *flags, *source(build, tmp_path), cwd=tmp_path)
    shutil.rmtree(tmp_path / "crate", ignore_errors=True)
    server = serve(binary=tmp_path / "installed/bin/warmcache")
    for key in "abc":
        server.grpcurl("warmcache.v1.CacheService/Put", {"key": key, "text": key})
    server.grpcurl("warmcache.v1.CacheService/Get", {"key": "a"})
    server.stop()
    server.start()
    listed = server.grpcurl("warmcache.v1.AdminService/ListKeys").stdout
    assert json.loads(listed) == {"keys": ["a", "c", "b"]}


def test_another_project_builds_the_readme_example_without_tokio_or_tonic(tmp_path):
    (tmp_path / "src").mkdir()
    example = re.search(r"```rust\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1]
    (tmp_path / "src/main.rs").write_text(example)
    (tmp_path / "Cargo.toml").write_text(
        '[package]\nname = "user"\nedition = "2024"\n[dependencies]\n'
        f'warmcache = {{ path = "{ROOT}", default-features = false }}\n'
    )
    shutil.copy(ROOT / "Cargo.lock", tmp_path)
    with outside_build() as build:
        build("cargo", "run", cwd=tmp_path)
    assert not re.search("tokio|tonic|prost", run("cargo", "tree", cwd=tmp_path).stdout)


def test_the_dockerfile_copies_all_that_cargo_reads(tmp_path):
    """As Docker would, but without Docker."""
    allowed = re.findall(r"(?m)^!(.*)", (ROOT / "deploy/Dockerfile.dockerignore").read_text())
    copies = re.findall(r"(?m)^COPY ([^-].*) \S+$", (ROOT / "deploy/Dockerfile").read_text())
    copied = " ".join(copies).split()
    assert [it for it in copied if not any(Path(path).is_relative_to(it) for path in allowed)] == []
    present = [path for path in allowed if any(Path(path).is_relative_to(it) for it in copied)]
    run("cp", "--recursive", "--parents", *present, tmp_path, cwd=ROOT)
    assert run("cargo", "tree", "--locked", cwd=tmp_path).stdout.startswith("warmcache ")


def test_the_systemd_unit_verifies(tmp_path):
    need("systemd-analyze")
    unit = (ROOT / "deploy/warmcache.service").read_text()
    path = tmp_path / "warmcache.service"
    path.write_text(unit.replace("/usr/local/bin/warmcache", str(BINARY)))
    # It reports an unknown setting and still exits with zero.
    assert "warmcache.service" not in run("systemd-analyze", "verify", path).stderr


def test_the_unit_gives_no_flag_that_would_override_a_variable():
    unit = (ROOT / "deploy/warmcache.service").read_text()
    assert re.findall(r"warmcache serve((?: --\S+)*)", unit) == ["", " --take-over"]
