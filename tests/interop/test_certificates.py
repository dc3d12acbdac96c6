"""Certificates as openssl makes them: the manual's, and the usual mistakes."""

import contextlib
import re
import signal
import ssl
from pathlib import Path

import pytest
from harness import BINARY, ROOT, cli, need, run
from raw import ADMIN, CACHE, Raw, frame
from stubs import pb

KEY = "-newkey ec -pkeyopt ec_paramgen_curve:P-256"
NAMES = "subjectAltName=IP:127.0.0.1"
WRONG_USAGE, UNREACHABLE = 2, 3


@pytest.fixture(autouse=True)
def manual_certificates(tmp_path, monkeypatch):
    """Runs the manual's commands, which make ca.pem, node.pem and client.pem."""
    need("openssl")
    monkeypatch.chdir(tmp_path)
    manual = (ROOT / "docs/operations.md").read_text()
    run("bash", "-euc", re.search(r"(?s)### Certificates\n.*?```sh\n(.*?)```", manual)[1])


def make(name, flags=KEY, signed=False):
    files = f"-nodes -subj /CN={name} -keyout {name}.key -out {name}.pem"
    issuer = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE" if signed else ""
    run(*f"openssl req -x509 {flags} {files} {issuer}".split())


def identity(name):
    return ["--tls-cert", f"{Path.cwd()}/{name}.pem", "--tls-key", f"{Path.cwd()}/{name}.key"]


def failure(*arguments, status=UNREACHABLE):
    done = run(BINARY, *arguments, check=False, timeout=60)
    assert done.returncode == status, done.stderr
    return done.stderr


def start_failure(*flags):
    return failure("serve", "--listen", "127.0.0.1:0", *flags, status=1)


def test_the_manuals_certificates_serve_every_client_and_a_hand_over(serve, tmp_path):
    flags = [*identity("node"), "--tls-client-ca", tmp_path / "ca.pem"]
    old = serve(*flags)
    cli("put", "a", "1", "--addr", old.address, "--tls-ca", "ca.pem", *identity("client"))
    new = serve(*flags, "--warm-from", old.address, "--warm-from-ca", tmp_path / "ca.pem")
    grpcurl = ["-cacert", "ca.pem", "-cert", "client.pem", "-key", "client.key"]
    assert "found" in new.grpcurl("warmcache.v1.CacheService/Get", {"key": "a"}, grpcurl).stdout
    local = serve(*flags, listen=f"unix:{tmp_path}/tls.sock")
    cli("stats", "--addr", local.address, "--tls-ca", "ca.pem", *identity("client"))
    assert "wants a client certificate" in failure(
        "stats", "--addr", old.address, "--tls-ca=ca.pem"
    )


def test_a_plain_self_signed_certificate_is_trusted_as_itself_and_as_no_other(serve, tmp_path):
    make("plain", "-newkey rsa:2048")
    make("other")
    server = serve(*identity("plain"), "--tls-client-ca", tmp_path / "plain.pem")
    stats = ["stats", "--addr", server.address]
    cli(*stats, "--tls-ca", "plain.pem", *identity("plain"))
    assert "CA file" in failure(*stats, "--tls-ca", "other.pem", *identity("plain"))
    assert "refused" in failure(*stats, "--tls-ca", "plain.pem", *identity("other"))
    server.logged("WARN ended a connection.*is a CA's")

    for name, san in [("dns", "DNS:cache.test"), ("ip", "IP:127.0.0.2")]:
        make(name, f"{KEY} -addext subjectAltName={san}")
        stats = ["stats", "--addr", serve(*identity(name)).address, "--tls-ca", f"{name}.pem"]
        cli(*stats, "--tls-server-name", san.split(":")[1])
        assert "subjectAltName" in failure(*stats)
        assert "subjectAltName" in failure(*stats, "--tls-server-name", "other.test")


def test_a_ca_with_name_constraints_does_not_pass_for_any_host(serve):
    make("team", f"{KEY} -addext nameConstraints=permitted;DNS:team.test")
    address = serve(*identity("team")).address
    assert "name constraints" in failure("stats", "--addr", address, "--tls-ca", "team.pem")


def test_an_expired_certificate_is_not_trusted_even_as_itself(serve):
    make("fresh")
    run(*"openssl x509 -in fresh.pem -signkey fresh.key -days -1 -out old.pem".split())
    run("cp", "fresh.key", "old.key")
    address = serve(*identity("old")).address
    assert "xpired" in failure("stats", "--addr", address, "--tls-ca", "old.pem")


def test_an_unusable_certificate_is_refused_with_its_cause_and_cure(serve, tmp_path):
    make("p521", "-newkey ec -pkeyopt ec_paramgen_curve:P-521")
    # From a file, since newer versions of openssl make none.
    (tmp_path / "v1.pem").write_bytes((ROOT / "tests/interop/version-1.pem").read_bytes())
    run("cp", "client.key", "v1.key")
    stats = ["stats", "--addr", serve(*identity("node")).address, "--tls-ca", "ca.pem"]
    for name, cause in [("p521", "P-521; use P-256"), ("v1", "version 1; sign it again")]:
        assert cause in start_failure(*identity(name))
        assert cause in failure(*stats, *identity(name), status=WRONG_USAGE)

    leaf = f"{KEY} -addext {NAMES} -addext basicConstraints=CA:FALSE -CA p521.pem -CAkey p521.key"
    make("leaf", leaf)
    address = serve(*identity("leaf")).address
    assert "P-521" in failure("stats", "--addr", address, "--tls-ca", "p521.pem")


def test_a_server_only_certificate_warms_only_from_a_node_that_asks_for_none(serve, tmp_path):
    make("only", f"{KEY} -addext {NAMES} -addext extendedKeyUsage=serverAuth", signed=True)
    warm = [*identity("only"), "--warm-from-ca", tmp_path / "ca.pem", "--warm-from"]
    serve(*warm, serve(*identity("node")).address)
    strict = serve(*identity("node"), "--tls-client-ca", tmp_path / "ca.pem")
    assert "extendedKeyUsage=serverAuth,clientAuth" in start_failure(*warm, strict.address)
    strict.logged("WARN ended a connection.*clientAuth")


@pytest.mark.parametrize("revoked", ["CA", "token"])
def test_what_a_reload_takes_is_gone_at_once_even_from_open_streams(serve, tmp_path, revoked):
    make("other")
    cas, tokens = tmp_path / "cas.pem", tmp_path / "tokens"
    cas.write_text(Path("ca.pem").read_text() + Path("other.pem").read_text())
    tokens.write_text("kept\nrevoked\n")
    server = serve(*identity("node"), "--tls-client-ca", cas, "--admin-token-file", tokens)

    def connect(name, token):
        tls, headers = (
            ssl.create_default_context(cafile="ca.pem"),
            {"authorization": f"Bearer {token}"},
        )
        tls.load_cert_chain(f"{name}.pem", f"{name}.key")
        tls.set_alpn_protocols(["h2"])
        raw = Raw(server.address, tls=tls)
        pipeline = raw.open(f"{CACHE}/Pipeline", end=False, headers=headers)
        raw.round_trip()
        return raw, pipeline, headers

    def put(key):
        return frame(pb.PipelineRequest(put={"key": key, "text": "1"}))

    kept, kept_pipeline, _ = connect("client", "kept")
    raw, pipeline, headers = connect(
        *(("other", "kept") if revoked == "CA" else ("client", "revoked"))
    )
    raw.call(
        f"{CACHE}/Put", frame(pb.PutRequest(key="kept", value=bytes(100_000))), headers=headers
    )
    unread = raw.open(f"{CACHE}/Get", frame(pb.GetRequest(key="kept")), headers=headers)
    raw.until(lambda: raw.answers[unread].body)
    raw.answers.clear()
    begun = raw.open(f"{ADMIN}/Clear", end=False, headers=headers)
    raw.round_trip()
    cas.write_text(Path("ca.pem").read_text())
    tokens.write_text("kept\n")
    server.process.send_signal(signal.SIGHUP)
    server.logged("reloaded")
    kept.send(kept_pipeline, put("kept"))
    assert kept.answer(kept_pipeline).status[0] == 0

    # It has read nothing since the reload, so it knows of no reason to stop.
    with contextlib.suppress(OSError):
        raw.send(pipeline, put("late"))
        raw.send(begun, frame(b""))
        calls = [pipeline, begun, unread, raw.open(f"{ADMIN}/Clear", frame(b""), headers=headers)]
        raw.until(lambda: raw.closed or all(raw.answers[it].ended for it in calls))
    assert all(it.headers.get("grpc-status") != "0" for it in raw.answers.values())
    caller = ["--tls-ca", "ca.pem", *identity("client"), "--token-file", tokens]
    assert cli("keys", "--addr", server.address, *caller) == ["kept"]
