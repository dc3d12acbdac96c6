"""Node programs that were written against a release run on today's package."""

from pathlib import Path

import pytest
from harness import ROOT, run
from manuals import code_in, outline
from old_packages import node_project_of
from packages import run_node_checks
from releases import RELEASES, each_release
from sources import source_of

TSC = ROOT / "clients/node/node_modules/.bin/tsc"


@each_release("node")
def test_every_export_keeps_its_types(release, node_project, serve, copy_into, tmp_path):
    index = node_project_of(release) / "node_modules/warmcache/dist/index.d.ts"
    uses = run("node", Path(__file__).with_name("node_uses.mjs"), index, timeout=120).stdout
    assert "self.getOrLoadJson<T>(key,loader,options)" in uses
    manual = code_in(source_of(release) / "clients/node/README.md", "ts", serve().address)
    programs = []
    for name, text in {"uses.mts": uses, "manual.mts": manual}.items():
        (tmp_path / name).write_text(text)
        programs.append(Path(copy_into(node_project, tmp_path / name)))
    flags = ["--strict", "--skipLibCheck", "--module", "nodenext"]
    run(TSC, *flags, *programs, cwd=programs[0].parent, timeout=600)
    for program in programs:
        run("node", program.with_suffix(".mjs"), timeout=60)


@each_release("node")
def test_the_released_checks_pass(release, node_project, serve, copy_into):
    checks = copy_into(node_project, source_of(release) / "tests/clients/node_checks.mjs")
    run_node_checks(checks, serve())


@pytest.mark.parametrize(
    ("release", "example"),
    [
        pytest.param(release, example, id=f"{release}-{example.stem}")
        for release in RELEASES
        if release.has("node")
        for example in sorted(source_of(release).glob("clients/node/examples/*"))
    ],
)
def test_an_example_prints_what_it_did(
    release, example, node_project, serve, old_binary, copy_into
):
    def output(project, server):
        return outline(run("node", copy_into(project, example), server.address, timeout=60).stdout)

    then = output(node_project_of(release), serve(binary=old_binary))
    assert output(node_project, serve()) == then
