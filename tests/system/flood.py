"""A connection that opens thousands of calls at once.

It writes the frames itself, since Python's h2 takes time in the square of the open streams.
"""

import socket
import struct

import hpack
from raw import frame as grpc_message

DATA, HEADERS, SETTINGS, PING, WINDOW_UPDATE = 0, 1, 4, 6, 8
END_STREAM = ACK = 1
END_HEADERS, INITIAL_WINDOW_SIZE, WIDE = 4, 4, 1 << 30
PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
# Replies are read after this many calls, so that neither side's buffers fill.
STEP = 500


def frame(kind, flags, stream, body):
    return len(body).to_bytes(3) + struct.pack(">BBI", kind, flags, stream) + body


class Flood:
    """The server may refuse its calls or close it. `received` counts the bytes of its replies."""

    def __init__(self, address, credentials, window=WIDE):
        host, port = address.split(":")
        self.socket = credentials.wrap(socket.create_connection((host, int(port)), timeout=30))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.encoder, self.next_stream = hpack.Encoder(), 1
        self.unread, self.received, self.pongs, self.is_closed = b"", 0, 0, False
        settings = frame(SETTINGS, 0, 0, struct.pack(">HI", INITIAL_WINDOW_SIZE, window))
        self.send(PREFACE + settings + frame(WINDOW_UPDATE, 0, 0, WIDE.to_bytes(4)))
        self.round_trip()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def open(self, path, request, count, headers=()):
        fields = [(":method", "POST"), (":scheme", "http"), (":authority", "test"), (":path", path)]
        fields += [("content-type", "application/grpc"), ("te", "trailers"), *headers]
        # The first block fills the table of headers, and the rest only refer to it.
        first, later = self.encoder.encode(fields), self.encoder.encode(fields)
        body = grpc_message(request)
        for start in range(0, count, STEP):
            if start:
                self.round_trip()
            frames = []
            for number in range(start, min(start + STEP, count)):
                frames.append(
                    frame(HEADERS, END_HEADERS, self.next_stream, later if number else first)
                )
                frames.append(frame(DATA, END_STREAM, self.next_stream, body))
                self.next_stream += 2
            self.send(b"".join(frames))

    def round_trip(self):
        expected = self.pongs + 1
        self.send(frame(PING, 0, 0, bytes(8)))
        while self.pongs < expected and not self.is_closed:
            self.read()

    def send(self, data):
        try:
            self.socket.sendall(data)
        except TimeoutError:
            raise
        except OSError:
            self.is_closed = True

    def read(self):
        try:
            more = self.socket.recv(1 << 20)
        except ConnectionError:
            more = b""
        self.is_closed |= not more
        data, at = self.unread + more, 0
        while len(data) >= (end := at + 9 + int.from_bytes(data[at : at + 3])):
            self.take(data[at + 3], data[at + 4], data[at + 9 : end])
            at = end
        self.unread = data[at:]

    def take(self, kind, flags, body):
        if kind == DATA:
            self.received += len(body)
        elif kind == PING and flags & ACK:
            self.pongs += 1
        elif kind in (PING, SETTINGS) and not flags & ACK:
            self.send(frame(kind, ACK, 0, body if kind == PING else b""))
