"""What the checks of the Python backends share. They run in a process that has the package."""

import contextlib
import logging
import os
import signal
import time
from pathlib import Path

ADDR = os.environ["ADDR"]
# The tests share their cores, so only those of an outage keep the default deadline.
ACCESS = {"cache": "site", "token": os.environ["TOKEN"]}
OPTIONS = ACCESS | {"timeout": 30}


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)


@contextlib.contextmanager
def frozen_server():
    pid = int(os.environ["SERVER_PID"])
    os.kill(pid, signal.SIGSTOP)
    threads = list(Path(f"/proc/{pid}/task").iterdir())
    eventually(lambda: all(") T " in (it / "stat").read_text() for it in threads))
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


def logged():
    """A list that gets the messages of the package's log."""
    messages, handler = [], logging.Handler()
    handler.emit = lambda record: messages.append(record.getMessage())
    logging.getLogger("warmcache").addHandler(handler)
    return messages


def minutes_left(client, key):
    ttl = client.peek(key).ttl
    return None if ttl is None else round(ttl / 60)
