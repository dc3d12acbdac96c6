"""One run: the cache is filled, each fault is done to it under traffic, and all is checked."""

import contextlib
import shutil
from math import inf
from random import Random

from harness import Etcd, eventually

from . import register
from .ballast import Ballast
from .caller import KEYS
from .checker import Period, Runs
from .credentials import Credentials
from .faults import FAULTS, IN_A_CLUSTER
from .flags import MIB, arguments
from .history import History
from .neighbour import Neighbour
from .servers import Servers
from .stub import Stub
from .traffic import Traffic

KEPT_UNDER_A_LIMIT = 0.95
# The callers' keys come and go, and so does one of a greedy caller's.
OTHER_KEYS = len(KEYS) + 1


class Run:
    """A fault is given this. If it takes entries out on purpose, it lowers `expected_size`."""

    def __init__(self, plan, directory, connect_in, cleanup):
        self.plan, self.flags, self.cleanup = plan, plan.flags, cleanup
        self.history, self.problems, self.peaks = History(), [], {}
        self.credentials = Credentials(directory, self.flags)
        given = arguments(self.flags, self.credentials)
        if self.flags.cluster:
            etcd = cleanup.enter_context(contextlib.closing(Etcd(directory / "etcd")))
            given.append(f"--cluster={etcd.url}")
        self.servers = Servers(directory, given, cleanup)
        if self.flags.cluster:
            self.servers.start_standby()
        self.ballast, self.traffic = Ballast(self.flags), Traffic(plan, self.history, connect_in)
        cleanup.callback(self.traffic.close)
        self.stub = self.random = self.expected_size = self.neighbour = None
        # When the last save that we know of began. The server may have made later ones.
        self.saved_since = 0

    def new_stub(self, cache=None, place=None):
        stub = Stub((place or self.servers.place).address, self.credentials, cache)
        self.cleanup.callback(stub.close)
        return stub

    def connect(self):
        """Moves all callers to the present address and tokens."""
        old, self.stub = self.stub, self.new_stub()
        settings = self.credentials.client_settings()
        addresses = ",".join(it.address for it in self.servers.places())
        self.traffic.connect(addresses, settings, self.stub)
        if old:
            old.close()

    def follow_primary(self):
        """Our clients do that by themselves."""
        old = self.stub
        self.stub = self.traffic.stub = self.new_stub()
        self.traffic.go_on()
        old.close()

    def await_standby(self):
        if self.flags.cluster:
            roles = self.servers.place.address, self.servers.standby_place.address
            eventually(lambda: ((it := self.stub("GetStats").shard).primary, it.standby) == roles)

    def save(self):
        """Gives the snapshot's name, and the Period in which it was made."""
        start = self.history.now()
        name = self.stub("SaveSnapshot").snapshot.name
        self.saved_since = start
        return name, self.history.since(start)

    def keep_ballast(self):
        """After a change to it, which a crash without a journal would undo."""
        if self.flags.journal == "off":
            self.save()

    def go(self):
        if self.flags.memory_mib:
            self.history.add_to_every_key(register.evict, Period(0, inf), Runs.ANY_TIMES)
        self.connect()
        if self.flags.caches:
            self.neighbour = Neighbour(self.flags, self.stub)
            self.ask_neighbour(self.neighbour.fill)
        for number, name in enumerate(self.plan.faults):
            self.random = Random(f"{self.plan.seed}/fault/{number}")
            self.do(name)
        self.traffic.finish()
        for server in self.servers.running():
            server.stop()
        self.check_memory("the last stop")
        for place in self.servers.places():
            shutil.rmtree(place.directory)

    def do(self, name):
        if self.ballast.fill(self.stub):
            self.keep_ballast()
            # What the server sheds after those puts is their doing, and not the fault's.
            self.traffic.go_on()
        self.await_standby()
        self.check_memory("filling")
        self.expected_size = self.stub("GetStats").size
        print(f"{self.history.now():8.3f} {name}, with {self.expected_size} entries")
        (FAULTS | IN_A_CLUSTER if self.flags.cluster else FAULTS)[name](self)
        self.traffic.read_every_key()
        self.traffic.go_on()
        self.check_entries(name)
        self.check_memory(name)
        if self.neighbour and (problem := self.ask_neighbour(self.neighbour.problem)):
            self.report(f"{name}: {problem}")

    def ask_neighbour(self, action):
        with contextlib.closing(self.new_stub(self.neighbour.name)) as stub:
            return action(stub)

    def check_entries(self, fault):
        size, expected = self.stub("GetStats").size, self.expected_size
        least = KEPT_UNDER_A_LIMIT * expected if self.flags.memory_mib else expected - OTHER_KEYS
        if size < least:
            self.report(f"{fault}: {size} of {expected} entries are left ({size / expected:.0%})")
        # Under a limit, a restart can find room for entries that had been evicted.
        if size > (self.ballast.written if self.flags.memory_mib else expected) + OTHER_KEYS:
            self.report(f"{fault}: {expected} entries have become {size}")
        if wrong := self.ballast.wrong_values(self.stub, self.random):
            self.report(f"{fault}: wrong values in {wrong}")

    def check_memory(self, fault):
        limit = self.flags.memory_mib or inf
        for process in self.servers.processes:
            peak = process.measure() / MIB
            assert peak > 0, "VmHWM was never read"
            if peak > self.peaks.get(process, limit):
                self.peaks[process] = peak
                self.report(f"{fault}: {peak:.0f} MiB of {limit}, in {process.log_file.name}")

    def report(self, problem):
        print(f"{self.history.now():8.3f} PROBLEM {problem}")
        self.problems.append(problem)
