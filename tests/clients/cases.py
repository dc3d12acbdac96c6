"""Running a table like cases.yaml with a client."""

from driving import CallError
from harness import cli


def to_minutes(result):
    if not isinstance(result, dict):
        return result
    return {
        name: round(value / 60) * 60 if name == "ttl" and value else to_minutes(value)
        for name, value in result.items()
    }


def answer(client, call, loader_fails=False, **arguments):
    loaded = {"value": arguments.pop("loads")} if "loads" in arguments else {}
    try:
        if loaded or loader_fails:
            return {"gives": client.start(call, **arguments).finish(**loaded)}
        return {"gives": to_minutes(client(call, **arguments))}
    except CallError as error:
        print(error)
        return {"fails": error.kind}


def check_all(client, nodes, cases, *flags):
    for name, steps in cases.items():
        cli("clear", "--addr", ",".join(node.address for node in nodes), *flags)
        for step in steps:
            expected = {it: step[it] for it in ["gives", "fails"] if it in step}
            request = {it: step[it] for it in step if it not in expected}
            assert answer(client, **request) == expected, f"{name}: {step}"
