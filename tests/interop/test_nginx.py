"""Real nginx, with deploy/nginx.conf changed only in its addresses."""

import contextlib
import socket
import subprocess

import grpc
import pytest
from harness import ROOT, cli, eventually, hold_port, need
from stubs import connect, pb, services

MIB = 1 << 20


@contextlib.contextmanager
def nginx(node, without=""):
    need("nginx")
    with hold_port() as held:
        address = held.getsockname()
        text = (ROOT / "deploy/nginx.conf").read_text()
        assert without in text
        text = text.replace(without, "").replace("127.0.0.1:50051", node.address)
        file = node.directory / "nginx.conf"
        file.write_text(text.replace("127.0.0.1:50050", "{}:{}".format(*address)))
        # In one process, which keeps this user's rights to the directory.
        options = ["-p", node.directory, "-c", file, "-g", "daemon off; master_process off;"]
        with subprocess.Popen(["nginx", *options]) as process:

            def is_listening():
                assert process.poll() is None
                with socket.socket() as probe:
                    return probe.connect_ex(address) == 0

            try:
                eventually(is_listening)
                yield "{}:{}".format(*address)
            finally:
                process.kill()


def put_in_one_pipeline(address, count):
    puts = (pb.PipelineRequest(put={"key": str(it), "value": bytes(1000)}) for it in range(count))
    replies = services.CacheServiceStub(connect(address)).Pipeline(puts, timeout=60)
    return sum(reply.put.stored for reply in replies)


def test_long_pipelines_large_values_and_watches_pass_through(serve):
    with nginx(serve()) as address:
        cache = services.CacheServiceStub(connect(address))
        watch = cache.Watch(pb.WatchRequest(prefix="large"), timeout=60)
        watch.initial_metadata()
        assert put_in_one_pipeline(address, 5000) == 5000
        for _ in range(2):
            cache.Put(pb.PutRequest(key="large", value=bytes(15 * MIB)), timeout=60)
        assert len(cache.Get(pb.GetRequest(key="large"), timeout=60).entry.value) == 15 * MIB
        assert next(watch).entry.key == "large"
        assert cli("health", "--addr", address) == {"serving": True}


def test_the_default_limit_on_a_body_would_end_a_pipeline(serve):
    with nginx(serve(), without="client_max_body_size 0;") as address, pytest.raises(grpc.RpcError):
        put_in_one_pipeline(address, 5000)
