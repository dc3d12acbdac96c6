"""Filling a server with every kind of entry, and listing what it holds."""

import base64
import json
import time
from dataclasses import dataclass
from itertools import zip_longest

from harness import json_messages

CACHE, ADMIN = "warmcache.v1.CacheService", "warmcache.v1.AdminService"
HOUR = 3600


def put(key, text, ttl=None):
    return {"key": key, "text": text, "ttl": ttl and f"{ttl}s"}


def write_history(server):
    """Every kind of entry on both sides of a save, and every kind of change after it."""

    def put_all(*puts):
        server.grpcurl(f"{CACHE}/BatchPut", {"puts": puts})

    def put_each_kind(side):
        put_all(
            put(f"{side}/ключ", "значение"),
            put(f"{side}/empty", ""),
            put(f"{side}/timed", "1", 2 * HOUR),
            put(f"{side}/expired", "1", 0.001),
            {"key": f"{side}/null", "is_null": True},
            {"key": f"{side}/bytes", "value": base64.b64encode(bytes(range(256))).decode()},
        )

    put_each_kind("saved")
    # More than one block of the snapshot.
    for start in range(0, 3000, 500):
        put_all(*(put(f"bulk/{number}", f"{number:100}") for number in range(start, start + 500)))
    put_all(*(put(key, "old") for key in ["replaced", "removed", "cleared/1", "shortened"]))
    put_all(put("extended", "old", HOUR), put("kept", "old", HOUR))
    server.grpcurl(f"{CACHE}/BatchGet", {"keys": ["bulk/7", "saved/null", "bulk/7"]})
    server.grpcurl(f"{ADMIN}/SaveSnapshot")

    put_each_kind("journalled")
    put_all(put("replaced", "new"))
    server.grpcurl(f"{CACHE}/Remove", {"key": "removed"})
    server.grpcurl(f"{ADMIN}/Clear", {"prefix": "cleared/"})
    server.grpcurl(f"{ADMIN}/Clear", {"prefix": "bulk/", "slot_count": 16, "slots": [3, 5]})
    for key, ttl in [("extended", f"{9 * HOUR}s"), ("shortened", f"{HOUR}s"), ("kept", None)]:
        server.grpcurl(f"{CACHE}/SetTtl", {"key": key, "ttl": ttl})
    server.grpcurl(f"{ADMIN}/SetMaxCapacity", {"max_capacity": 400_000})


@dataclass
class Contents:
    # From most to least recent.
    entries: list
    # By key, two times between which it expires.
    deadlines: dict
    settings: tuple

    def by_key(self):
        return {entry["key"]: entry for entry in self.entries}

    def check_against(self, expected):
        for found, wanted in zip_longest(self.entries, expected.entries):
            assert found == wanted, f"{found} is in the place of {wanted}"
        assert self.settings == expected.settings, (self.settings, expected.settings)
        for key in self.deadlines | expected.deadlines:
            found, wanted = self.deadlines.get(key), expected.deadlines.get(key)
            is_near = found and wanted and found[0] - 1 < wanted[1] and wanted[0] < found[1] + 1
            assert is_near, f"{key} expires within {found}, and not {wanted}"


def contents(server):
    began = time.time()
    chunks = json_messages(server.grpcurl(f"{ADMIN}/ListEntries").stdout)
    entries = [entry for chunk in chunks for entry in chunk["entries"]]
    timed = [entry for entry in entries if "ttl" in entry]
    # Each lies between these two times, however slow the listing was.
    moments = (began, time.time())
    deadlines = {it["key"]: [at + float(it["ttl"][:-1]) for at in moments] for it in timed}
    for entry in timed:
        del entry["ttl"]
    stats = json.loads(server.grpcurl(f"{ADMIN}/GetStats").stdout)
    return Contents(entries, deadlines, (stats["maxCapacity"], stats["maxBytes"], stats["policy"]))
