"""Writes Rust that uses every public item of a library, from rustdoc's JSON.

Each use is a function with the item's own types and bounds. So it still compiles after a change
that no caller can notice, such as a looser bound, and not after any other.
"""

import json
import re

from rust_syntax import Syntax, variant_of

PRELUDE = "fn any<T>() -> T { loop {} } fn send(_: impl Send) {}"
# rustdoc lists these, but no stable program can name them or depend on them.
UNSTABLE = {"Drop", "Freeze", "StructuralPartialEq", "TrivialClone", "UnsafeUnpin"}
NO_GENERICS = {"params": [], "where_predicates": []}


class Uses:
    """`certain` must compile. Of `possible`, only the compiler can tell which do."""

    def __init__(self, docs):
        self.index, self.certain, self.possible = docs["index"], [], []
        self.paths = {}
        named = list(self.walk(self.item(docs["root"]), "warmcache"))
        self.syntax = Syntax(docs["paths"], self.paths)
        for path, item in named:
            self.certain.append(f"use {path} as _;")
            kind, inner = variant_of(item["inner"])
            assert hasattr(self, f"use_{kind}"), f"add use_{kind} to {__file__}, for {path}"
            getattr(self, f"use_{kind}")(path, item, inner)
        for item in self.index.values():
            if item["crate_id"] == 0 and "impl" in item["inner"]:
                self.use_impl(item["inner"]["impl"])

    def item(self, number):
        return self.index[str(number)]

    def walk(self, module, prefix):
        for item in map(self.item, module["inner"]["module"]["items"]):
            name = item["name"]
            if use := item["inner"].get("use"):
                assert not use["is_glob"], f"teach {__file__} to follow {use['source']}::*"
                name, item = use["name"], self.item(use["id"])
            self.paths.setdefault(item["id"], f"{prefix}::{name}")
            yield f"{prefix}::{name}", item
            if "module" in item["inner"]:
                yield from self.walk(item, f"{prefix}::{name}")

    def function(self, generics, inputs, output, body, kind="fn", bounds=()):
        parameters, predicates = self.syntax.generics(generics)
        head = f"{kind} f<{parameters}>({', '.join(inputs)}) -> {output}"
        return f"const _: () = {{ {head} where {', '.join([*predicates, *bounds])} {{ {body} }} }};"

    def require(self, *arguments):
        self.certain.append(self.function(*arguments))

    def use_module(self, path, item, module):
        """Its name is all there is to it."""

    def use_constant(self, path, item, constant):
        self.certain.append(f"const _: {self.syntax.type(constant['type'])} = {path};")

    def use_type(self, path, generics):
        """Checks the defaults of its parameters, and returns the type with all of them."""
        names, defaults = [], []
        for it in generics["params"]:
            default = variant_of(it["kind"])[1].get("default")
            names.append(it["name"])
            defaults.append(default and self.syntax.type(default))
        given = [name for name, default in zip(names, defaults, strict=True) if not default]
        short, full = (f"{path}<{', '.join(it)}>" for it in [given, given + defaults[len(given) :]])
        self.require([generics], [f"it: {short}"], full, "it")
        return f"{path}<{', '.join(names)}>"

    def use_struct(self, path, item, struct):
        own = self.use_type(path, struct["generics"])
        self.use_fields(own, path, item, struct["generics"], struct["kind"])

    def use_enum(self, path, item, enum):
        own, generics = self.use_type(path, enum["generics"]), enum["generics"]
        arms = ""
        for variant in map(self.item, enum["variants"]):
            name = f"{path}::{variant['name']}"
            self.use_fields(own, name, variant, generics, variant["inner"]["variant"]["kind"])
            arms += f"{name} {{ .. }} => {{}} "
        if "non_exhaustive" in item["attrs"] or enum["has_stripped_variants"]:
            arms += "_ => {}"
        self.require([generics], [f"it: {own}"], "()", f"match it {{ {arms} }}")

    def use_fields(self, own, path, item, generics, kind):
        """Reads each field of a struct or a variant, and builds one if a caller can."""
        form, inner = variant_of(kind)
        numbers, is_hidden = [], False
        if form == "tuple":
            numbers, is_hidden = inner, None in inner
        elif inner:
            numbers, is_hidden = inner["fields"], inner["has_stripped_fields"]
        fields = [self.item(it) for it in numbers if it is not None]
        for field in fields:
            pattern = f"{path} {{ {field['name']}: field, .. }}"
            # A raw pointer, which unlike a reference is not converted to fit.
            body = f"match it {{ {pattern} => &raw const *field, _ => any() }}"
            output = f"*const {self.syntax.type(field['inner']['struct_field'])}"
            self.require([generics], [f"it: &{own}"], output, body)
        if is_hidden or "non_exhaustive" in item["attrs"]:
            return
        if form == "tuple":
            path += f"({'any(), ' * len(fields)})"
        elif inner:
            path += " { " + "".join(f"{it['name']}: any(), " for it in fields) + "}"
        self.require([generics], [], own, path)

    def use_impl(self, impl):
        # A blanket impl follows from the others.
        if impl["blanket_impl"] or impl["is_negative"] or self.is_private(impl["for"]):
            return
        items, trait = list(map(self.item, impl["items"])), impl["trait"]
        own = self.syntax.own = self.syntax.type(impl["for"], "'this")
        if not trait:
            for item in items:
                path, inner = f"<{own}>::{item['name']}", item["inner"]
                if "assoc_const" in inner:
                    self.use_constant(path, item, inner["assoc_const"])
                else:
                    self.use_function(path, item, inner["function"], impl["generics"])
        elif trait["path"].split("::")[-1] not in UNSTABLE and not self.is_private(trait):
            types = [
                f"{it['name']} = {self.syntax.type(given['type'])}"
                for it in items
                if (given := it["inner"].get("assoc_type")) and not self.is_private(given)
            ]
            trait = self.syntax.path(trait, "'this", types)
            self.require([impl["generics"]], [f"it: {own}"], f"impl {trait}", "it")

    def is_private(self, described):
        """Whether it mentions an item that is `pub`, but that no public module exports."""
        numbers = map(int, re.findall(r'"id": (\d+)', json.dumps(described)))
        own = (it for it in numbers if self.syntax.definitions[str(it)]["crate_id"] == 0)
        return any(it not in self.paths for it in own)

    def use_function(self, path, item, function, outer=NO_GENERICS):
        signature, header = function["sig"], function["header"]
        named = [it for it in function["generics"]["params"] if not is_synthetic(it)]
        given = [it["name"] for it in named if "lifetime" not in it["kind"]]
        inputs, arguments = [], []
        for number, (name, its_type) in enumerate(signature["inputs"]):
            # A name for an `impl Trait`, so that it can be given further bounds.
            if bounds := its_type.get("impl_trait"):
                named.append({"name": f"Impl{number}", "kind": {"type": {"bounds": bounds}}})
                its_type = {"generic": f"Impl{number}"}
            arguments.append(f"_{name.strip('_')}" if name.isidentifier() else f"_{number}")
            its_type = self.syntax.type(its_type, "'this" if name == "self" else "")
            inputs.append(f"{arguments[-1]}: {its_type}")
        generics = [outer, {**function["generics"], "params": named}]
        returned = signature["output"] or {"tuple": []}
        output = self.syntax.type(returned, "'this" if "_self" in arguments else "")
        call = f"{path}::<{', '.join(given)}>({', '.join(arguments)})"
        if header["is_async"]:
            self.require(generics, inputs, output, f"{call}.await", "async fn")
        else:
            self.require(generics, inputs, output, call, "const fn" if header["is_const"] else "fn")
        if header["is_async"] or "impl_trait" in returned:
            self.use_as_send(generics, inputs, call)

    def use_as_send(self, generics, inputs, call):
        """Callers spawn futures, and no signature says what one needs in order to be `Send`."""
        names = [it["name"] for each in generics for it in each["params"] if "type" in it["kind"]]

        def use(**weaker):
            bounds = [f"{name}: {weaker.get(name, 'Send + Sync')}" for name in names]
            return self.function(generics, inputs, "()", f"send({call})", bounds=bounds)

        self.certain.append(use())
        self.possible += [use(**{name: bound}) for name in names for bound in ["", "Send", "Sync"]]


def is_synthetic(parameter):
    return variant_of(parameter["kind"])[1].get("is_synthetic")
