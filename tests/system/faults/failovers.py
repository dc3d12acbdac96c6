"""A cluster's primary or its standby is lost, stopped or replaced."""

import contextlib
import shutil

from .. import register
from ..stub import DISCONNECTED
from .scanning import scanning

# As in the manual: how much more than another a process can take, beside its entries.
OWN_MEMORY = 4 << 20


def allow_for_overhead(run):
    run.expected_size -= OWN_MEMORY // (run.ballast.key_size + run.ballast.value_size + 64)


@contextlib.contextmanager
def changing_primary(run):
    start = run.history.now()
    yield
    run.servers.swap_roles()
    run.follow_primary()
    run.history.add_to_every_key(register.hand_over, run.history.since(start))
    # Each node keeps what fits its own memory, so it can have more than the other or less.
    if run.flags.memory_mib:
        run.history.add_to_every_key(register.replay_journal, run.history.since(start))
        allow_for_overhead(run)


def lose_primary(run):
    servers, start = run.servers, run.history.now()
    with run.history.excusing("outcome unknown", DISCONNECTED), changing_primary(run):
        servers.current.kill()
        # A stub waits for its own address, which is about to be another node's.
        run.traffic.stub = stub = run.new_stub(place=servers.standby_place)
        stub("GetStats")
        run.history.outages.append(run.history.since(start))
        shutil.rmtree(servers.place.directory)
        servers.start()
    stub.close()


def restart_primary(run, meanwhile=contextlib.nullcontext):
    """Only a plain stub may notice."""
    with run.history.excusing(DISCONNECTED), meanwhile(run), changing_primary(run):
        run.servers.current.stop()
        run.servers.start()


def restart_primary_under_gets(run):
    restart_primary(run, scanning)


def take_over_and_switch_over(run):
    servers = run.servers
    old, servers.standby = servers.standby, servers.launch(servers.standby_place, "--take-over")
    assert servers.standby.serves(), servers.standby.log()
    old.expect_exit(0)
    with changing_primary(run):
        run.await_standby()
        assert run.stub("Switchover").primary == servers.standby_place.address


def lose_standby_under_gets(run):
    with scanning(run):
        run.servers.standby.kill()
        shutil.rmtree(run.servers.standby_place.directory)
        run.servers.start_standby()
        run.traffic.go_on()
