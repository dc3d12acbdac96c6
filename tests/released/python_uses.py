"""Writes Python that uses every public name of a released package, from that package's source.

Each use is a function with the released signature, which passes its arguments on to today's
package. mypy checks those, and running the file checks that the names and defaults are there.
"""

import ast

PRELUDE = """
import inspect, warmcache

def default_of(function: object, name: str) -> object:
    assert callable(function)
    return inspect.signature(function).parameters[name].default
"""


def is_public(name):
    return not name.startswith("_") or name.endswith("__")


def is_plain_data(node):
    """Aliases and TypedDicts, which mean the same wherever they are declared."""
    if isinstance(node, ast.AnnAssign):
        return ast.unparse(node.annotation) == "TypeAlias"
    return isinstance(node, ast.ClassDef) and "TypedDict" in map(ast.unparse, node.bases)


def name_of(node):
    return (
        ast.unparse(node.target) if isinstance(node, ast.AnnAssign) else getattr(node, "name", "")
    )


class Package:
    def __init__(self, directory):
        files = sorted([*directory.glob("*.py"), *directory.glob("*.pyi")])
        self.modules = {it.stem: ast.parse(it.read_text()).body for it in files}
        [names] = (it.value for it in self.modules["__init__"] if isinstance(it, ast.Assign))
        self.public = ast.literal_eval(names)

    def find(self, module, name):
        """A definition with its module, or None if that is outside the package."""
        for node in self.modules[module]:
            if name_of(node) == name:
                return module, node
            if isinstance(node, ast.ImportFrom) and node.level and node.module:
                if name in (it.name for it in node.names):
                    return self.find(node.module, name)
        return None

    def inherited(self, module, node):
        """A class's members by name, and the names of its ancestors."""
        members, ancestors = {}, []
        for base in map(ast.unparse, node.bases):
            if found := self.find(module, base):
                more, further = self.inherited(*found)
                members, ancestors = more | members, ancestors + further
            if not found or base in self.public:
                ancestors.append(base)
        return members | {name_of(it): it for it in node.body if name_of(it)}, ancestors


def uses_of(directory):
    package = Package(directory)
    lines = ["from __future__ import annotations", PRELUDE]
    for module, body in package.modules.items():
        for node in body:
            is_import = isinstance(node, ast.Import | ast.ImportFrom)
            if is_import and not getattr(node, "level", 0):
                lines.insert(1, ast.unparse(node))
            elif is_plain_data(node) and module != "_native":
                lines.append(ast.unparse(node))
    for name in package.public:
        module, node = package.find("__init__", name)
        lines.append(f"assert {name!r} in warmcache.__all__; warmcache.{name}")
        if is_plain_data(node):
            value = "it"
            if isinstance(node, ast.ClassDef):
                # Key by key, since otherwise a key that has been added would not fit.
                keys = filter(None, map(name_of, node.body))
                value = "{" + ", ".join(f"{it!r}: it[{it!r}]" for it in keys) + "}"
            lines.append(f"def _{name}(it: {name}) -> warmcache.{name}: return {value}")
            continue
        lines.insert(1, f"from warmcache import {name}")
        if isinstance(node, ast.ClassDef):
            lines += class_uses(package, module, node)
        elif isinstance(node, ast.AnnAssign):
            lines.append(f"_{name}: {ast.unparse(node.annotation)} = {name}")
        else:
            lines += function_uses(node, name, name)
    return "\n".join(dict.fromkeys(lines)) + "\n"


def class_uses(package, module, node):
    owner, (members, ancestors) = node.name, package.inherited(module, node)
    for base in ancestors:
        yield f"assert issubclass({owner}, {base})"
    fields = [it for it in members.values() if isinstance(it, ast.AnnAssign)]
    attributes = {name_of(it): ast.unparse(it.annotation) for it in fields}
    if any("dataclass" in ast.unparse(it) for it in node.decorator_list):
        [made] = ast.parse(f"def __init__(self, {', '.join(map(ast.unparse, fields))}): ...").body
        members["__init__"] = made
        yield f"assert {owner}.__match_args__[:{len(fields)}] == {tuple(attributes)}"
    if made := members.pop("__init__", None):
        attributes |= attributes_set_by(made)
        # A class that takes a native object is one that only the package makes.
        if "_native." not in ast.unparse(made.args):
            yield from function_uses(made, owner, owner, owner)
    for name, annotation in attributes.items():
        if is_public(name):
            yield f"def _{owner}_{name}(it: {owner}) -> {annotation}: return it.{name}"
    for name, member in members.items():
        if is_public(name) and name not in attributes:
            assert not member.decorator_list, f"teach {__file__} to use {owner}.{name}"
            yield from function_uses(member, f"{owner}.{name}", f"self.{name}", owner)


def attributes_set_by(constructor):
    """With the type of the parameter that each is set from."""
    types = {it.arg: it.annotation for it in ast.walk(constructor) if isinstance(it, ast.arg)}
    return {
        it.attr: ast.unparse(types[it.attr]) if it.attr in types else "object"
        for it in ast.walk(constructor)
        if isinstance(it, ast.Attribute) and isinstance(it.ctx, ast.Store)
    }


def function_uses(node, path, callee, owner=None):
    """Calls it by position, by name, and with as little as it takes."""
    given = node.args
    positional = [it.arg for it in given.posonlyargs + given.args if it.arg != "self"]
    keywords = [it.arg for it in given.kwonlyargs]
    defaults = dict(zip(reversed(positional), reversed(given.defaults), strict=False))
    defaults |= {name: it for name, it in zip(keywords, given.kw_defaults, strict=True) if it}
    rest = [f"{mark}{it.arg}" for mark, it in [("*", given.vararg), ("**", given.kwarg)] if it]
    calls = [(positional, keywords, rest)]
    calls.append([[it for it in each if it not in defaults] for each in [positional, keywords, []]])
    if not given.posonlyargs:
        calls.append(([], positional + keywords, rest[bool(given.vararg) :]))

    is_async = isinstance(node, ast.AsyncFunctionDef)
    parameters = ast.unparse(given).replace("self", f"self: {owner}", 1)
    returned = owner if node.name == "__init__" else ast.unparse(node.returns)
    returned = owner if returned == "Self" else returned
    for number, (by_place, by_name, more) in enumerate(calls):
        arguments = ", ".join([*by_place, *(f"{it}={it}" for it in by_name), *more])
        head = f"def _{path.replace('.', '_')}_{number}({parameters}) -> {returned}"
        body = (
            f"{'' if returned == 'None' else 'return '}{'await ' * is_async}{callee}({arguments})"
        )
        yield f"{'async ' * is_async}{head}: {body}"
    yield f"assert callable({path})"
    for name, value in defaults.items():
        yield f"assert default_of({path}, {name!r}) == {ast.unparse(value)}"
