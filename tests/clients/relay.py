"""A TCP relay before a server, which can delay a connection's bytes or lose them in silence."""

import contextlib
import socket
import threading
import time


class Relay:
    def __init__(self, server, delay=0, is_recording=False):
        host, port = server.address.split(":")
        self.target, self.listener = (host, int(port)), socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self.listener.getsockname()[1]}"
        self.sockets, self.dropped, self.lost = [], set(), b""
        self.trigger, self.delay = None, delay
        # What the clients have sent, one read at a time.
        self.sent = [] if is_recording else None
        threading.Thread(target=self.accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.listener.shutdown(socket.SHUT_RDWR)
        self.listener.close()
        self.cut()

    def drop(self):
        """From now on, the connections that are open carry nothing. New ones work."""
        self.dropped.update(self.sockets)

    def before(self, marker, action):
        """Runs `action` once, when these bytes are about to be passed on."""
        self.trigger = marker, action

    def cut(self):
        """Closes the connections that are open."""
        for end in list(self.sockets):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def accept(self):
        with contextlib.suppress(OSError):
            while True:
                self.join(self.listener.accept()[0])

    def join(self, client):
        try:
            server = socket.create_connection(self.target)
        except OSError:
            return client.close()
        self.sockets += [client, server]
        for ends in [(client, server), (server, client)]:
            ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self.copy, args=ends, daemon=True).start()

    def copy(self, source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(1 << 16):
                if (trigger := self.trigger) and trigger[0] in data:
                    trigger[1]()
                    self.trigger = None
                if self.sent is not None and source in self.sockets[::2]:
                    self.sent.append(data)
                if source in self.dropped:
                    self.lost += data
                else:
                    time.sleep(self.delay)
                    sink.sendall(data)
        if source not in self.dropped:
            with contextlib.suppress(OSError):
                sink.shutdown(socket.SHUT_RDWR)
