"""The first release cannot hand over. It must be left as it was, with a clear error."""

from harness import BINARY, cli, run


def test_the_first_release_is_named_and_serves_on(serve, released_binary, tmp_path):
    old = serve(binary=released_binary)
    cli("put", "a", "1", "--addr", old.address)
    for flags in [
        ["--listen", old.address, "--snapshot-dir", old.directory / "snapshots"],
        ["--listen", "127.0.0.1:0", "--snapshot-dir", tmp_path / "new", "--warm-from", old.address],
    ]:
        refused = run(BINARY, "serve", "--take-over", *flags, check=False, timeout=60)
        assert refused.returncode == 1
        assert "first release" in refused.stderr
        assert cli("keys", "--addr", old.address) == ["a"]
    old.stop()
