"""Whatever one client can store, the others can read and store again."""

import json

import pytest
from packages import LANGUAGES

# Numbers that a parser which cuts corners reads a little wrong, and the ends of the range.
NUMBERS = [
    0.1 + 0.2,
    1.0715660391465826e-75,
    2.2250738585072011e-308,
    1.7976931348623157e308,
    5e-324,
]
TEXTS = ["", "\0\x7f\u2028\ufeff", "🔑", "\\ud83d"]


@pytest.fixture
def clients(serve, connect_in):
    server = serve()
    return {language: connect_in(language, server.address) for language in LANGUAGES}


def test_json_is_the_same_after_each_has_stored_it_again(clients):
    value = {"numbers": [*NUMBERS, 2**53 - 1], "texts": TEXTS, "__proto__": {"a": None}}
    clients["node"]("put", key="k", value=json.dumps(value))
    for language, client in clients.items():
        client("store_again", key="k")
        assert json.loads(client("get", key="k")) == value, language


def test_64_bit_ids_are_not_rounded(serve, connect_in):
    server, ids = serve(), [2**53 - 1, 2**53 + 1, -(2**63), 2**64 - 1]
    value = {"ids": ids, "not ids": [f'"{2**63}', f"\\{2**63}", 0.12345678901234568, 1e300]}
    for language in LANGUAGES:
        settings = {"bigints": True} if language == "node" else {}
        client = connect_in(language, server.address, **settings)
        client("put", key="k", value=json.dumps(value))
        client("store_again", key="k")
        assert json.loads(client("get", key="k")) == value, language


def test_a_string_that_was_cut_inside_an_emoji(clients):
    for language, client in clients.items():
        clients["node"]("put_json", key="k", value=["cut \ud83d", "🔑"])
        client("store_again", key="k")
        half = "\ufffd" if language == "rust" else "\ud83d"
        assert json.loads(client("get", key="k")) == [f"cut {half}", "🔑"], language


def test_the_longest_ttl_can_be_given_again(clients):
    clients["python"]("put", key="k", value="1", ttl=1e15)
    for language, client in clients.items():
        assert client("put", key="k", **client("get_entry", key="k")), language
        assert client("get_entry", key="k")["ttl"] > 100 * 365 * 24 * 3600, language
