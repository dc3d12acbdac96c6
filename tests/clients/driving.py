"""Using any of the clients from a test, through a small program in its own language.

A driver takes the client's settings as an argument, and reads one JSON command from each line:
{"id", "call", ...arguments}. It runs them side by side, and writes {"id", "result"} or
{"id", "error", "message"}. A loader writes {"id", "loading"} and waits for {"finish": id, "value"};
without a value, it fails. A value is text, null or {"hex"}, and times are in seconds. A TTL can be
"never". With "tags_after", a load finds its tags only in its value: its words.
With `inner`, a loader asks for its own key instead, with a loader that gives that.
"""

import itertools
import json
import os
import subprocess
import sysconfig
import threading
from concurrent.futures import Future

PATIENCE = 60


class CallError(Exception):
    def __init__(self, reply):
        super().__init__(f"{reply['error']}: {reply['message']}")
        self.kind = reply["error"]


class Call(Future):
    def __init__(self, driver, number):
        super().__init__()
        self.driver, self.number = driver, number
        self.is_loading, self.has_moved = False, threading.Event()

    def loads(self):
        """Waits until its loader runs, or it ends without that."""
        assert self.has_moved.wait(PATIENCE)
        return self.is_loading

    def finish(self, **value):
        assert self.loads()
        self.driver.send(finish=self.number, **value)
        return self.result(PATIENCE)


class Driver:
    def __init__(self, command, settings):
        self.process = subprocess.Popen(
            [*command, json.dumps(settings, default=str)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            # For the call "backend". The package's own interpreter has no Django.
            env=os.environ | {"FRAMEWORKS": sysconfig.get_path("purelib")},
        )
        self.calls, self.numbers = {}, itertools.count()
        threading.Thread(target=self.read, daemon=True).start()

    def read(self):
        for reply in map(json.loads, self.process.stdout):
            call = self.calls[reply["id"]]
            if "loading" in reply:
                call.is_loading = True
            elif "error" in reply:
                call.set_exception(CallError(reply))
            else:
                call.set_result(reply["result"])
            call.has_moved.set()

    def send(self, **message):
        self.process.stdin.write(json.dumps(message).encode() + b"\n")
        self.process.stdin.flush()

    def start(self, call, **arguments):
        started = Call(self, next(self.numbers))
        self.calls[started.number] = started
        self.send(id=started.number, call=call, **arguments)
        return started

    def __call__(self, call, **arguments):
        started = self.start(call, **arguments)
        assert not started.loads(), "the loader ran"
        return started.result(PATIENCE)

    def kill(self):
        self.process.kill()
        self.process.wait()
