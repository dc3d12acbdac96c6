"""Today's clients, while a server is still of the release."""


def test_the_released_calls_work_and_loads_are_stored(serve, released_binary, connect):
    client = connect(serve(binary=released_binary).address)
    puts = [client.start("put", key=str(it), value=str(it)) for it in range(50)]
    assert all(put.result(60) for put in puts)
    assert client("get_many", keys=["7", "missing"]) == ["7", None]
    assert client.start("get_or_load", key="k").finish(value="1") == "1"
    assert client("get_or_load", key="k") == "1"
