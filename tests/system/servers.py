"""The server processes of a run, and which of them has the cache."""

from dataclasses import dataclass
from pathlib import Path

from harness import hold_port

from .process import Process


@dataclass
class Place:
    """It stands for a machine."""

    address: str
    directory: Path


class Servers:
    def __init__(self, directory, arguments, cleanup):
        self.directory, self.arguments, self.cleanup = directory, arguments, cleanup
        self.processes = []
        # In a cluster: the other node, and its place.
        self.standby = self.standby_place = None
        self.place = self.new_place()
        self.start()

    def new_place(self):
        port = self.cleanup.enter_context(hold_port()).getsockname()[1]
        return Place(f"127.0.0.1:{port}", self.directory / f"data-{port}")

    def launch(self, place, *more, **variables):
        own = ["--listen", place.address, "--snapshot-dir", place.directory, *more]
        log = self.directory / f"server-{len(self.processes)}.log"
        process = Process([*self.arguments, *own], log, variables)
        self.cleanup.callback(process.close)
        self.processes.append(process)
        return process

    def start(self):
        self.current = self.launch(self.place)
        assert self.current.serves(), self.current.log()

    def start_standby(self):
        self.standby_place = self.standby_place or self.new_place()
        self.standby = self.launch(self.standby_place)
        assert self.standby.serves(), self.standby.log()

    def swap_roles(self):
        self.current, self.standby = self.standby, self.current
        self.place, self.standby_place = self.standby_place, self.place

    def running(self):
        return [it for it in [self.standby, self.current] if it]

    def places(self):
        return [it for it in [self.standby_place, self.place] if it]
