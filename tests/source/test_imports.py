"""Imports point one way: between the folders of src/, and between the files of each folder."""

import re
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter

import pytest
from harness import ROOT

# Each may import only those after it.
LAYERS = (
    "fuzzing cli server cluster client input rpc memory store cache_name slot budget units persist "
    "cache"
).split()
# The memory limit, the store and all below them.
TRANSPORT_FREE = LAYERS[LAYERS.index("memory") :]
TRANSPORT_CRATES = {"clap", "h2", "http", "hyper", "prost", "tonic"}


def expand(tree):
    """`a::{b, c::{d}}` gives `a::b` and `a::c::d`."""
    while "{" in tree:
        tree = re.sub(
            r"([\w:]*)\{([^{}]*)\}",
            lambda group: ",".join(group[1] + it for it in re.findall(r"[\w*][^,]*", group[2])),
            tree,
        )
    return [path.split()[0] for path in tree.split(",")]


def paths_in(text):
    before_tests = re.split(r"#\[cfg\((?:all\()?test\b.*\nmod tests \{", text)[0]
    code = re.sub(r"//.*|pub\(.*?\)", "", before_tests)
    imports = r"(?m)^ *(?:pub )?use ([^;]*);"
    inline = re.findall(r"\b\w+(?:::\w+)+", re.sub(imports, "", code))
    return inline + [path for tree in re.findall(imports, code) for path in expand(tree)]


@pytest.fixture(scope="module")
def modules():
    """By module, the paths that its code names. Tests may import anything, and are left out."""
    found = {}
    for file in (ROOT / "src").rglob("*.rs"):
        parts = file.relative_to(ROOT / "src").with_suffix("").parts
        if not any(re.search(r"^main$|^test_|tests$", part) for part in parts):
            module = parts[:-1] if parts[-1] in ["mod", "lib"] else parts
            found[module] = [path.split("::") for path in paths_in(file.read_text())]
    return found


@pytest.fixture(scope="module")
def imports(modules):
    """Pairs of modules. A folder's mod.rs counts as importing all that the folder holds."""
    pairs = {(module[:-1], module) for module in modules if module}
    for module, paths in modules.items():
        for path in (it for it in paths if it[0] in ["crate", "super"]):
            target = module
            for part in path:
                target = {"crate": (), "super": target[:-1]}.get(part, (*target, part))
            while target not in modules:
                target = target[:-1]
            pairs.add((module, target))
    assert (("store", "durability", "plan"), ("persist", "journal")) in pairs
    return pairs


def test_no_folder_has_an_import_circle(imports):
    graph = defaultdict(set)
    for source, target in imports:
        # Cut both to the files or folders that lie side by side.
        shared = 0
        while source[: shared + 1] == target[: shared + 1] and shared < len(source):
            shared += 1
        if source != target:
            graph[source[:shared], source[: shared + 1]].add(
                (source[:shared], target[: shared + 1])
            )
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        circle = ["::".join(("crate", *module)) for _, module in reversed(error.args[1])]
        pytest.fail(" imports ".join(circle), pytrace=False)


def test_each_layer_imports_only_those_below_it(imports):
    between = [(source, target) for source, target in imports if source and target]
    assert [it for it in between if LAYERS.index(it[0][0]) > LAYERS.index(it[1][0])] == []


def test_the_store_and_what_is_below_it_know_no_transport_or_flag_parser(modules):
    for module, paths in modules.items():
        if module and module[0] in TRANSPORT_FREE:
            assert not TRANSPORT_CRATES & {path[0] for path in paths}, module
