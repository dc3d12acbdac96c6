"""The commands in a shell: pipes and links in place of files, and real compressors."""

import os

import pytest
from harness import BINARY, cli, need, run


@pytest.fixture
def shell(serve, tmp_path):
    """Runs a script beside a server that holds a and b, and returns its result."""
    address = serve().address
    for key in "ab":
        cli("put", key, key, "--addr", address)
    path = f"{BINARY.parent}:{os.environ['PATH']}"
    environment = {**os.environ, "PATH": path, "WARMCACHE_ADDR": address}

    def shell(script, **options):
        command = ["bash", "-euo", "pipefail", "-c", script]
        return run(*command, cwd=tmp_path, env=environment, timeout=60, **options)

    return shell


@pytest.mark.parametrize(
    "backup",
    [
        "warmcache backup - | cat >copy",
        "warmcache backup /dev/stdout >copy",
        "mkfifo pipe; warmcache backup pipe >/dev/null & cat pipe >copy; wait $!",
        "warmcache backup >(cat >copy) >/dev/null; wait $!",
        "ln -s copy link; warmcache backup link >/dev/null; test -L link",
        "touch copy; warmcache backup copy >/dev/null",
        "warmcache backup - | warmcache snapshot export - -o - |"
        " warmcache snapshot import - -o - >copy",
    ],
)
def test_a_backup_goes_to_any_kind_of_path(shell, tmp_path, backup):
    assert shell(backup).stdout == ""
    restored = shell("warmcache clear >&2; warmcache restore <(cat copy) >&2; warmcache keys")
    assert restored.stdout == "b\na\n"
    assert not (tmp_path / "-").exists()


def test_a_backup_whose_reader_is_gone_fails(shell):
    script = "head -c 9000000 /dev/zero | warmcache put large; warmcache backup - | true"
    failed = shell(script, check=False)
    assert failed.returncode == 5 and "cannot write the backup" in failed.stderr


@pytest.mark.parametrize("program", ["gzip", "zstd", "pzstd", "xz"])
def test_compressed_input_is_read_whole_or_refused(shell, tmp_path, program):
    need(program)
    # Two files joined, of several blocks each.
    shell(f"for part in 1 2; do seq 100000 | {program} -c; done >log")
    simulate = "warmcache simulate log --capacity 100k --policy lru --json"
    assert '"hits":100000,' in shell(simulate).stdout
    assert "2 entries" in shell(f"warmcache backup - | {program} -c | warmcache restore -").stdout

    whole = (tmp_path / "log").read_bytes()
    middle = len(whole) // 4
    flipped = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
    for damaged in [whole[:-9], flipped]:
        (tmp_path / "log").write_bytes(damaged)
        refused = shell(simulate, check=False)
        assert refused.returncode == 5 and "compression is damaged" in refused.stderr


def test_keys_piped_into_remove_remove_no_other_key(shell):
    put = "warmcache put $'x\\na' 1; "
    lines = 'warmcache keys --prefix x | while read -r key; do warmcache remove "$key" || :; done'
    assert shell(put + lines + "; warmcache keys -0").stdout == "x\na\0b\0a\0"
    script = "warmcache keys -0 --prefix x | xargs -0 -n1 warmcache remove --; warmcache keys"
    assert shell(script).stdout == "b\na\n"


def test_a_token_from_a_pipe_outlasts_a_reload(serve, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "token").write_text("secret")
    with os.popen(f"cat {tmp_path}/token >{tmp_path}/pipe"):
        server = serve("--admin-token-file", tmp_path / "pipe")
    run("kill", "-HUP", server.process.pid)
    server.logged("reloaded")
    assert cli("stats", "--addr", server.address, "--token-file", tmp_path / "token")["size"] == 0
