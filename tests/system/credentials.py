"""A run's tokens and certificate, in the form that each kind of caller wants."""

import ssl

import grpc
from harness import need, run

from .flags import own_cache


class Credentials:
    def __init__(self, directory, flags):
        self.flags, self.generation = flags, 0
        self.admin_file, self.data_file = directory / "admin-tokens", directory / "data-tokens"
        self.certificate, self.key = directory / "node.pem", directory / "node.key"
        self.accept(0)
        if flags.tls:
            need("openssl")
            run(
                *"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes".split(),
                *["-subj", "/CN=node", "-addext", "subjectAltName=IP:127.0.0.1,DNS:localhost"],
                *["-keyout", self.key, "-out", self.certificate],
            )

    def accept(self, *generations):
        self.admin_file.write_text("".join(f"admin-{it}\n" for it in generations))
        self.data_file.write_text("".join(f"data-{it}\n" for it in generations))

    def token(self, admin=False):
        kind = "data" if self.flags.tokens == "both" and not admin else "admin"
        return self.flags.tokens and f"{kind}-{self.generation}"

    def headers(self, admin=False, cache=None):
        headers = [("authorization", f"Bearer {self.token(admin)}")] if self.flags.tokens else []
        if self.flags.caches:
            headers.append(("warmcache-cache", cache or own_cache(self.flags)))
        return headers

    def client_settings(self):
        settings = {"token": self.token()} if self.flags.tokens else {}
        settings["cache"] = own_cache(self.flags)
        if self.flags.tls:
            settings |= {"tls_ca": self.certificate, "tls_server_name": "localhost"}
        if self.flags.tls == "mutual":
            settings |= {"tls_cert": self.certificate, "tls_key": self.key}
        return settings

    def channel(self, address, options):
        if not self.flags.tls:
            return grpc.insecure_channel(address, options)
        pem, key = self.certificate.read_bytes(), self.key.read_bytes()
        return grpc.secure_channel(address, grpc.ssl_channel_credentials(pem, key, pem), options)

    def wrap(self, connection):
        if not self.flags.tls:
            return connection
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.load_verify_locations(self.certificate)
        context.load_cert_chain(self.certificate, self.key)
        context.set_alpn_protocols(["h2"])
        return context.wrap_socket(connection, server_hostname="localhost")
