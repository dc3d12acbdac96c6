"""A directory that the released server wrote, a snapshot and a journal after it, opens whole."""

import base64
import json
import shutil
import time

import pytest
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
    server.grpcurl(f"{ADMIN}/SetMaxCapacity", {"max_capacity": 4000})


def contents(server):
    """The entries from most to least recent, their deadlines by key, and the settings."""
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
    return entries, deadlines, (stats["maxCapacity"], stats["maxBytes"], stats["policy"])


def by_key(entries):
    return {entry["key"]: entry for entry in entries}


@pytest.mark.parametrize("policy", ["lru", "tinylfu"])
@pytest.mark.parametrize("journal", ["off", "write"])
def test_every_entry_deadline_and_limit_and_the_policy_come_back(
    serve, released_binary, tmp_path, policy, journal
):
    written = tmp_path / "written"
    flags = ["--journal=write", "--max-capacity=5000", "--max-bytes=7000000", f"--policy={policy}"]
    old = serve(*flags, f"--snapshot-dir={written}", binary=released_binary)
    write_history(old)
    entries, deadlines, _ = contents(old)
    old.kill()
    assert {path.suffix for path in written.iterdir()} == {".wcs", ".wcj"}
    assert len(entries) > 2000 and len(deadlines) == 4

    # Reads are not journalled, so the order to expect is the one that the release recovers.
    shutil.copytree(written, tmp_path / "copy")
    recovered = contents(serve(f"--snapshot-dir={tmp_path}/copy", binary=released_binary))[0]
    assert by_key(recovered) == by_key(entries)

    new = serve(f"--journal={journal}", f"--snapshot-dir={written}")
    for _ in ["from the released files", "from what a stop then wrote"]:
        found, found_deadlines, settings = contents(new)
        assert found == recovered
        assert settings == ("4000", "7000000", policy)
        assert found_deadlines.keys() == deadlines.keys()
        for key, (earliest, latest) in found_deadlines.items():
            assert earliest - 1 < deadlines[key][1] and deadlines[key][0] < latest + 1, key
        new.stop()
        new.start()
    assert not list(written.glob("*.damaged"))
