"""A client on Python's h2, for what gRPC's own clients do not let a test control."""

import socket
import time
from collections import defaultdict
from dataclasses import dataclass, field
from urllib.parse import unquote

import h2.connection
import h2.events
import h2.settings

CACHE, ADMIN = "/warmcache.v1.CacheService", "/warmcache.v1.AdminService"
CANCEL, ENHANCE_YOUR_CALM = 8, 11


def frame(message, flag=0):
    body = message if isinstance(message, bytes) else message.SerializeToString()
    return bytes([flag]) + len(body).to_bytes(4) + body


@dataclass
class Answer:
    headers: dict = field(default_factory=dict)
    body: bytearray = field(default_factory=bytearray)
    reset: int | None = None
    ended: bool = False

    @property
    def status(self):
        return int(self.headers["grpc-status"]), unquote(self.headers.get("grpc-message", ""))


class Raw:
    """It opens no stream's window unless told to, so each takes `window` bytes and then stalls."""

    def __init__(self, address, window=65535, tls=None):
        host, port = address.split(":")
        self.socket = socket.create_connection((host, int(port)), timeout=60)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_hostname=host)
        self.http = h2.connection.H2Connection()
        self.http.initiate_connection()
        self.http.update_settings({h2.settings.SettingCodes.INITIAL_WINDOW_SIZE: window})
        self.http.increment_flow_control_window(1 << 30)
        self.answers, self.goaway, self.closed, self.pongs = defaultdict(Answer), None, False, 0
        self.round_trip()

    def begin(self, path, headers=None):
        """Queues a call's headers, and sends nothing yet."""
        stream = self.http.get_next_available_stream_id()
        fields = {":method": "POST", ":scheme": "http", ":authority": "test", ":path": path}
        fields |= {"content-type": "application/grpc", "te": "trailers", **(headers or {})}
        self.http.send_headers(stream, list(fields.items()))
        return stream

    def open(self, path, body=b"", end=True, headers=None):
        stream = self.begin(path, headers)
        self.send(stream, body, end)
        return stream

    def send(self, stream, body, end=True, step=16384):
        for start in range(0, len(body), step):
            self.until(lambda: self.http.local_flow_control_window(stream) >= step)
            self.http.send_data(stream, body[start : start + step])
        if end:
            self.http.end_stream(stream)
        self.flush()

    def call(self, *arguments, **options):
        return self.answer(self.open(*arguments, **options))

    def answer(self, stream):
        self.until(lambda: self.answers[stream].ended)
        return self.answers[stream]

    def round_trip(self):
        expected = self.pongs + 1
        self.http.ping(bytes(8))
        self.until(lambda: self.pongs == expected)

    def flush(self):
        if data := self.http.data_to_send():
            self.socket.sendall(data)

    def until(self, condition):
        # The socket's own timeout is not enough, since the server's pings keep it from passing.
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline, "it never happened"
            assert not self.closed, f"the connection was closed, with GOAWAY {self.goaway}"
            self.flush()
            self.read(1 << 20)

    def read(self, size):
        data = self.socket.recv(size)
        self.closed = not data
        for event in self.http.receive_data(data):
            self.note(event)

    def note(self, event):
        match event:
            case h2.events.ResponseReceived() | h2.events.TrailersReceived():
                fields = {name.decode(): value.decode() for name, value in event.headers}
                self.answers[event.stream_id].headers |= fields
            case h2.events.DataReceived():
                self.answers[event.stream_id].body += event.data
            case h2.events.StreamEnded():
                self.answers[event.stream_id].ended = True
            case h2.events.StreamReset():
                self.answers[event.stream_id].reset = event.error_code
                self.answers[event.stream_id].ended = True
            case h2.events.ConnectionTerminated():
                self.goaway = event.error_code
            case h2.events.PingAckReceived():
                self.pongs += 1
