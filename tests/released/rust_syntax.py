"""Turns the types and bounds in rustdoc's JSON back into Rust."""

# rustdoc names the crate that defines an item, and programs name the one that exports it.
EXPORTED_BY = {"alloc": "std", "core": "std", "serde_core": "serde"}


def variant_of(value):
    """The name and the contents of one of rustdoc's enums."""
    return (value, None) if isinstance(value, str) else next(iter(value.items()))


class Syntax:
    """Wherever a method takes `elided`, that lifetime is written in place of one left out."""

    def __init__(self, definitions, public_paths):
        self.definitions, self.public_paths = definitions, public_paths
        self.own = "Self"

    def name(self, number):
        if number in self.public_paths:
            return self.public_paths[number]
        crate, *modules, name = self.definitions[str(number)]["path"]
        # Deeper modules are private in these crates, as is the `bytes` of `bytes::bytes::Bytes`.
        module = [it for it in modules[:1] if it != crate]
        return "::".join([EXPORTED_BY.get(crate, crate), *module, name])

    def path(self, path, elided="", more=()):
        name, (form, given) = self.name(path["id"]), variant_of(path["args"] or "none")
        if form == "parenthesized":
            output = f" -> {self.type(given['output'])}" if given["output"] else ""
            return f"{name}({', '.join(map(self.type, given['inputs']))}){output}"
        arguments = [self.argument(it, elided) for it in given["args"]] if given else []
        for it in given["constraints"] if given else []:
            arguments.append(f"{it['name']} = {self.argument(it['binding']['equality'], elided)}")
        return f"{name}<{', '.join([*arguments, *more])}>" if arguments or more else name

    def argument(self, argument, elided):
        match variant_of(argument):
            case "lifetime", name:
                return elided if name == "'_" and elided else name
            case "type", it:
                return self.type(it, elided)
        raise NotImplementedError(f"teach {__file__} to write {argument}")

    def type(self, described, elided=""):
        match variant_of(described):
            case "generic", "Self":
                return self.own
            case "generic" | "primitive", name:
                return name
            case "resolved_path", path:
                return self.path(path, elided)
            case "borrowed_ref", it:
                prefix = f"&{it['lifetime'] or elided} {'mut ' if it['is_mutable'] else ''}"
                return f"{prefix}{self.type(it['type'], elided)}"
            case "tuple", types:
                return "(" + "".join(f"{self.type(it, elided)}," for it in types) + ")"
            case "slice", it:
                return f"[{self.type(it, elided)}]"
            case "array", it:
                return f"[{self.type(it['type'], elided)}; {it['len']}]"
            case "impl_trait", bounds:
                return f"impl {self.bounds(bounds, elided)}"
            case "dyn_trait", it:
                bounds = [self.path(each["trait"], elided) for each in it["traits"]]
                return f"(dyn {' + '.join(filter(None, [*bounds, it['lifetime']]))})"
            case "qualified_path", it:
                trait = f" as {self.path(it['trait'])}" if it["trait"] else ""
                return f"<{self.type(it['self_type'])}{trait}>::{it['name']}"
        raise NotImplementedError(f"teach {__file__} to write {described}")

    def bound(self, bound, elided):
        match variant_of(bound):
            case "outlives", name:
                return elided if name == "'_" and elided else name
            case "trait_bound", it:
                maybe = "?" if it["modifier"] == "maybe" else ""
                return f"{for_all(it)}{maybe}{self.path(it['trait'], elided)}"
        raise NotImplementedError(f"teach {__file__} to write {bound}")

    def bounds(self, bounds, elided=""):
        return " + ".join(self.bound(it, elided) for it in bounds)

    def generics(self, several):
        """The parameters of them all, `'this` among them, and what goes after `where`."""
        lifetimes, types, predicates = ["'this"], [], []
        for generics in several:
            for it in generics["params"]:
                match variant_of(it["kind"]):
                    case "lifetime", {"outlives": longer}:
                        lifetimes.append(f"{it['name']}: {' + '.join(longer)}")
                    case "type", {"bounds": bounds}:
                        types.append(f"{it['name']}: {self.bounds(bounds)}")
                    case _:
                        raise NotImplementedError(f"teach {__file__} to write {it}")
            for it in generics["where_predicates"]:
                it = it["bound_predicate"]
                predicates.append(
                    f"{for_all(it)}{self.type(it['type'])}: {self.bounds(it['bounds'])}"
                )
        return ", ".join(lifetimes + types), predicates


def for_all(bound):
    names = [it["name"] for it in bound["generic_params"]]
    return f"for<{', '.join(names)}> " if names else ""
