"""Peers that vanish without closing their connections. Each takes two keepalive periods."""

import signal
import subprocess

import grpc
import pytest
from harness import BINARY, suspend
from proxy import envoy
from stubs import connect, pb, services


def test_a_watch_and_envoy_notice_a_node_that_has_gone_silent(serve):
    server = serve()
    command = [BINARY, "watch", "--no-reconnect", "--addr", server.address]
    with envoy([server]) as proxy, subprocess.Popen(command, stderr=subprocess.PIPE) as watch:
        try:
            assert b"watching" in watch.stderr.readline()
            cache, slot = (
                services.CacheServiceStub(connect(proxy.address)),
                [("warmcache-slot", "0")],
            )
            cache.Get(pb.GetRequest(key="a"), metadata=slot)
            suspend(server.process)
            with pytest.raises(grpc.RpcError) as failed:
                cache.Get(pb.GetRequest(key="a"), metadata=slot, timeout=60)
            assert failed.value.code() == grpc.StatusCode.UNAVAILABLE
            assert watch.wait(timeout=60) == 3
            assert b"ping" in watch.stderr.read()
            server.process.send_signal(signal.SIGCONT)
            cache.Get(pb.GetRequest(key="a"), metadata=slot, timeout=60)
        finally:
            watch.kill()
