"""Batches of gets over all the ballast, which a running copy has to keep up with."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

from driving import CallError

MOST_SCANS = 1000
# A copy may hold calls for five seconds at most. The rest is for a busy machine.
TIMEOUT = 15


def scan(run, is_over=lambda: False):
    """Reads each key once. It gives up at a call that times out."""
    for keys in run.ballast.batches_of_keys():
        if is_over():
            return
        start = run.history.now()
        try:
            run.stub("BatchGet", keys=keys, timeout=TIMEOUT)
        except CallError as error:
            run.history.add_failure(run.history.since(start), "the scan", error)
            if error.kind == "timed out":
                return


@contextlib.contextmanager
def scanning(run):
    is_over = threading.Event()

    def keep_scanning():
        for _ in range(MOST_SCANS):
            scan(run, is_over.is_set)
            if is_over.is_set():
                return

    with ThreadPoolExecutor() as pool:
        thread = pool.submit(keep_scanning)
        try:
            yield
        finally:
            is_over.set()
        thread.result()
