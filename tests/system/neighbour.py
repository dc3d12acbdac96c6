"""A small cache beside the callers'. Nothing that is done to theirs may change it."""

from .caller import KEYS
from .register import TAGS
from .stub import pb


class Neighbour:
    def __init__(self, flags, stub):
        self.name = "neighbour" if flags.caches == "beside" else "default"
        # The callers' keys and tags, so that a call which strays shows.
        self.keys = KEYS + [str(it) for it in range(100)]
        if flags.caches == "beside":
            stub("CreateCache", name=self.name, max_bytes=1 << 20)

    def fill(self, stub):
        puts = [pb.PutRequest(key=it, text=it, tags=TAGS, no_expiry=True) for it in self.keys]
        stub("BatchPut", puts=puts)
        stub("SaveSnapshot")

    def problem(self, stub, order=list):
        replies = stub("ListEntries", as_text=True)
        found = [(it.key, it.text, list(it.tags)) for reply in replies for it in reply.entries]
        if order(found) != order((key, key, TAGS) for key in reversed(self.keys)):
            return f"the cache {self.name} has changed, and has {len(found)} entries"
        return None
