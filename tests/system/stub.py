"""grpcio, for what our clients do not offer: AdminService, and calls that the test must control."""

import grpc
import stubs
from driving import CallError

pb = stubs.pb
admin_pb, admin_services = grpc.protos_and_services("warmcache/v1/admin.proto")
cluster_pb, cluster_services = grpc.protos_and_services("warmcache/v1/cluster.proto")

# Our clients ride out a restart, and a plain stub does not.
DISCONNECTED = "disconnected"
OVERLOADED = f"rejected {grpc.StatusCode.RESOURCE_EXHAUSTED.value[0]}"
UNAUTHENTICATED = f"rejected {grpc.StatusCode.UNAUTHENTICATED.value[0]}"
KINDS = {
    grpc.StatusCode.UNAVAILABLE: DISCONNECTED,
    grpc.StatusCode.CANCELLED: DISCONNECTED,
    grpc.StatusCode.DEADLINE_EXCEEDED: "timed out",
}
OPTIONS = [
    ("grpc.max_receive_message_length", 64 << 20),
    # As the manual advises. Otherwise gRPC gives up a large call that begins as a GOAWAY arrives.
    ("grpc.per_rpc_retry_buffer_size", 64 << 20),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 100),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.enable_http_proxy", 0),
]


class Stub:
    """`stub("Clear", prefix="a")` makes that call with the admin token, and fails as drivers do."""

    def __init__(self, address, credentials, cache=None):
        self.channel, self.headers = (
            credentials.channel(address, OPTIONS),
            credentials.headers(True, cache),
        )
        self.services = [
            (pb, stubs.services.CacheServiceStub(self.channel)),
            (admin_pb, admin_services.AdminServiceStub(self.channel)),
            (cluster_pb, cluster_services.ClusterServiceStub(self.channel)),
        ]

    def __call__(self, method, timeout=30, **fields):
        [(messages, service)] = [it for it in self.services if hasattr(it[1], method)]
        request = getattr(messages, f"{method}Request")(**fields)
        try:
            options = {"metadata": self.headers, "timeout": timeout, "wait_for_ready": True}
            return getattr(service, method)(request, **options)
        except grpc.RpcError as error:
            kind = KINDS.get(error.code(), f"rejected {error.code().value[0]}")
            raise CallError({"error": kind, "message": f"{method}: {error.details()}"}) from None

    def close(self):
        self.channel.close()
