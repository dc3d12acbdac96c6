"""One server process, and the most memory that it has had."""

import os
import re
import subprocess
import threading
import time

from harness import BINARY, eventually

PATIENCE = 60


class Process:
    def __init__(self, arguments, log, variables):
        self.log_file, self.peak = log, 0
        with open(log, "w") as file:
            command = [BINARY, "serve", *arguments]
            self.child = subprocess.Popen(command, stderr=file, env=os.environ | variables)
        # Once open, it cannot come to mean another process with the same id.
        self.status_file = os.open(f"/proc/{self.child.pid}/status", os.O_RDONLY)
        self.watcher = threading.Thread(target=self.watch, daemon=True)
        self.watcher.start()

    def status(self, name):
        """None once the process has ended."""
        try:
            found = re.search(rf"{name}:\s+(\S+)", os.pread(self.status_file, 4096, 0).decode())
        except ProcessLookupError:
            return None
        return found and found[1]

    def measure(self):
        self.peak = max(self.peak, int(self.status("VmHWM") or 0) << 10)
        return self.peak

    def watch(self):
        """VmHWM goes with the process, and wait4's figure would include this one's memory."""
        while self.status("VmHWM"):
            self.measure()
            time.sleep(0.02)

    def log(self):
        return self.log_file.read_text()

    def has_ended(self):
        return self.child.poll() is not None

    def comes_to(self, condition):
        """Waits for that, or for the process to end. Returns whether it still runs."""
        eventually(lambda: condition() or self.has_ended(), PATIENCE)
        return not self.has_ended()

    def serves(self):
        return self.comes_to(lambda: " serving address=" in self.log())

    def suspends_itself(self):
        return self.comes_to(lambda: self.status("State") == "T")

    def expect_exit(self, status):
        assert self.child.wait(PATIENCE) == status, self.log()

    def stop(self):
        self.measure()
        self.child.terminate()
        self.expect_exit(0)

    def kill(self):
        self.measure()
        self.child.kill()
        self.child.wait()

    def close(self):
        self.kill()
        self.watcher.join()
        os.close(self.status_file)
