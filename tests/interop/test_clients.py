"""Real grpcurl, buf curl and grpcio, and the examples."""

import json
import os
import pty
import subprocess
from datetime import timedelta

import grpc
import pytest
import stubs
from harness import BINARY, BUILD, cli, json_messages, need, run

CACHE, ADMIN = "warmcache.v1.CacheService", "warmcache.v1.AdminService"
HEALTH = "grpc.health.v1.Health/Check"


def test_grpcurl_describes_the_api_with_its_comments(serve):
    server = serve()
    assert {CACHE, ADMIN} <= set(
        run("grpcurl", "-plaintext", server.address, "list").stdout.split()
    )
    described = run("grpcurl", "-plaintext", server.address, "describe", f"{ADMIN}.Clear").stdout
    assert "// Removes every entry" in described
    stats = json.loads(server.grpcurl(f"{ADMIN}/GetStats").stdout)
    assert (stats["hits"], stats["hitRate"], stats["policy"]) == ("0", 0, "lru")
    assert json.loads(server.grpcurl(HEALTH).stdout) == {"status": "SERVING"}
    refused = server.grpcurl(f"{CACHE}/Put", {"key": "a"}, check=False)
    assert "InvalidArgument" in refused.stderr and "payload" in refused.stderr


@pytest.mark.parametrize("reflection", ["grpc-v1", "grpc-v1alpha"])
def test_buf_curl_through_either_reflection(serve, reflection):
    server = serve()

    def call(method, data):
        flags = ["--protocol=grpc", "--http2-prior-knowledge", f"--reflect-protocol={reflection}"]
        url = f"http://{server.address}/{method}"
        return json_messages(run("buf", "curl", *flags, "-d", data, url).stdout)

    operations = '{"put":{"key":"a","text":"1"}} {} {"get":{"key":"a","as_text":true}}'
    put, bad, get = call(f"{CACHE}/Pipeline", operations)
    assert (put["put"], bad["error"]["code"]) == ({"stored": True}, 3)
    assert get["get"]["entry"] == {"text": "1"}
    assert call(f"{ADMIN}/ListKeys", "{}") == [{"keys": ["a"]}]


def test_grpcurl_pipes_an_export_into_an_import(serve):
    old, new = serve(), serve("--journal=fsync")
    for key in "ab":
        run(BINARY, "put", key, "--addr", old.address, input=key * (1 << 20))
    exported = old.grpcurl(f"{ADMIN}/ExportSnapshot").stdout
    command = ["grpcurl", "-plaintext", "-d", "@", new.address, f"{ADMIN}/ImportSnapshot"]
    assert "DataLoss" in run(*command, input="", check=False).stderr
    assert json.loads(run(*command, input=exported).stdout)["snapshot"]["entries"] == "2"
    assert cli("keys", "--addr", new.address) == ["b", "a"]


def test_grpcurl_with_mutual_tls_and_tokens(serve, tmp_path):
    need("openssl")
    pem, key = tmp_path / "node.pem", tmp_path / "node.key"
    run(
        *"openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=node".split(),
        *["-addext", "subjectAltName=IP:127.0.0.1", "-addext", "basicConstraints=CA:FALSE"],
        *["-keyout", key, "-out", pem],
    )
    (tmp_path / "token").write_bytes(b"\xef\xbb\xbfsecret\r\n")
    tls = ["--tls-cert", pem, "--tls-key", key, "--tls-client-ca", pem]
    server = serve(*tls, "--token-file", tmp_path / "token")
    anonymous = ["-cacert", pem, "-connect-timeout", "2"]
    known = [*anonymous, "-cert", pem, "-key", key]
    bearer = [*known, "-H", "authorization: Bearer secret"]
    put = (f"{CACHE}/Put", {"key": "a", "text": "1"})

    assert server.grpcurl(HEALTH, flags=anonymous, check=False).returncode == 1
    # grpcurl may report only that it could not dial, so the cause is taken from the server.
    server.logged("WARN ended a connection.*no certificates")
    assert "SERVING" in server.grpcurl(HEALTH, flags=known).stdout
    assert "Unauthenticated" in server.grpcurl(*put, flags=known, check=False).stderr
    assert json.loads(server.grpcurl(*put, flags=bearer).stdout) == {"stored": True}
    assert "PermissionDenied" in server.grpcurl(f"{ADMIN}/Clear", flags=bearer, check=False).stderr


def test_grpcio_with_plain_stubs(serve):
    server = serve("--require-slot")
    with stubs.connect(server.address) as channel:
        cache = stubs.Cache(channel)
        large = os.urandom(16 << 20)
        cache.put("ключ", large, ttl=timedelta(hours=1))
        assert cache.get("ключ") == large
        assert cache.remove("ключ")
        with pytest.raises(KeyError):
            cache.get("ключ")
        with pytest.raises(grpc.RpcError) as refused:
            cache.put("a", bytes(65 << 20))
        assert refused.value.code() == grpc.StatusCode.RESOURCE_EXHAUSTED


def test_grpcurl_counts_and_leases(serve):
    server = serve()

    def call(method, **request):
        return json.loads(server.grpcurl(f"{CACHE}/{method}", request).stdout)

    assert call("Increment", key="n") == {"value": "1"}
    assert call("Increment", key="n", delta=-1) == {"value": "0"}
    token = call("Get", key="k", lease="60s")["leaseToken"]
    assert call("Get", key="k", lease="60s", wait="0.01s") == {"loading": True}
    assert call("RenewLease", key="k", lease_token=token, lease="90s") == {"renewed": True}
    assert call("Put", key="k", text="v", condition={"lease_token": token}) == {"stored": True}
    assert call("ReleaseLease", key="k", lease_token=token) == {}


def test_the_rust_examples(serve, tmp_path):
    first, second = (run(BUILD / "examples/embedded", tmp_path / "file").stdout for _ in range(2))
    assert first == "1 hits, 3 misses, order [3, 1, 2]\n"
    assert second == "4 hits, 0 misses, order [3, 1, 2]\n"
    printed = run(BUILD / "examples/cache_aside", serve().address).stdout
    assert printed.count("asking the database") == 2 and printed.count("user 404: None") == 2


def test_control_characters_are_escaped_on_a_terminal(serve):
    server = serve()
    hostile = "\x1b[2J\x9b"
    cli("put", hostile, hostile, "--addr", server.address)
    for command in [["keys"], ["keys", "--json"], ["get", hostile]]:
        reader, terminal = pty.openpty()
        subprocess.run([BINARY, *command, "--addr", server.address], stdout=terminal, check=True)
        shown = os.read(reader, 1000).decode()
        assert "[2J" in shown and "\x1b" not in shown and "\x9b" not in shown
