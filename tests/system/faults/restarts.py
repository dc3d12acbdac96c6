"""The server ends or stands still, and comes back."""

import contextlib
import signal
import time

from harness import suspend

from .. import register
from ..checker import Period
from ..stub import DISCONNECTED
from .scanning import scanning


def note_outage(run, start):
    """Gives the present moment, at which no server runs."""
    run.history.outages.append(outage := run.history.since(start))
    return Period(outage.end, outage.end)


def kill(run):
    history = run.history
    with history.excusing("outcome unknown", DISCONNECTED):
        start = history.now()
        run.servers.current.kill()
        moment = note_outage(run, start)
        if run.flags.journal == "off":
            saved = Period(run.saved_since, moment.start)
            history.add_to_every_key(register.load_snapshot, moment, saved=saved)
        else:
            history.add_to_every_key(register.replay_journal, moment)
        run.servers.start()


def stop(run, meanwhile=contextlib.nullcontext):
    with run.history.excusing(DISCONNECTED):
        start = run.history.now()
        with meanwhile(run):
            run.servers.current.stop()
            moment = note_outage(run, start)
            run.history.add_to_every_key(register.end_lease, moment)
            run.saved_since = moment.start
            run.servers.start()


def stop_under_gets(run):
    stop(run, scanning)


def pause(run):
    server = run.servers.current.child
    suspend(server)
    time.sleep(run.random.uniform(0.05, 0.5))
    server.send_signal(signal.SIGCONT)
