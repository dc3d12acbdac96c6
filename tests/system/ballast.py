"""Entries that fill the cache, and that no fault should take out of it."""

from .stub import pb

PREFIX = "ballast/"
# A Clear of one group's prefix takes 5% of them.
GROUPS = 20
WITHOUT_LIMIT = 10_000
BATCH_BYTES, MOST_BATCHES = 1 << 20, 500
# In place of a default TTL, which may be short.
TTL = {"seconds": 30 * 86400}


def prefix(group):
    return f"{PREFIX}{group:02}/"


def tags(number):
    """One group has a tag, which is its prefix."""
    return [prefix(0)] if number % GROUPS == 0 else []


class Ballast:
    def __init__(self, flags):
        self.key_size, self.value_size = map(int, flags.ballast.split("+"))
        self.has_limit, self.written = flags.memory_mib is not None, 0
        self.ttl = TTL if flags.default_ttl else None
        self.batch_size = BATCH_BYTES // (self.key_size + self.value_size)

    def key(self, number):
        return f"{prefix(number % GROUPS)}{number}".ljust(self.key_size, ".")

    def value(self, number):
        return str(number).encode().ljust(self.value_size, b".")

    def add_batch(self, stub):
        numbers = range(self.written, self.written + self.batch_size)
        puts = [
            pb.PutRequest(key=self.key(it), value=self.value(it), ttl=self.ttl, tags=tags(it))
            for it in numbers
        ]
        stub("BatchPut", puts=puts)
        self.written = numbers.stop

    def fill(self, stub):
        """Under a memory limit, until the cache is at its ceiling. Returns whether it added any."""
        for batches in range(MOST_BATCHES):
            if self.is_full(stats := stub("GetStats")):
                return batches > 0
            self.add_batch(stub)
        raise AssertionError(f"the cache does not fill: {stats}")

    def is_full(self, stats):
        if self.has_limit:
            return stats.used_bytes >= 0.99 * stats.memory_ceiling_bytes
        return stats.size >= WITHOUT_LIMIT

    def batches_of_keys(self):
        """Every key that was ever written, the latest first."""
        for end in range(self.written, 0, -self.batch_size):
            yield [self.key(it) for it in range(max(0, end - self.batch_size), end)]

    def wrong_values(self, stub, random):
        """The keys of a sample that hold what they were not given."""
        numbers = [random.randrange(self.written) for _ in range(200)]
        results = stub("BatchGet", keys=[self.key(it) for it in numbers]).results
        return [
            self.key(number)
            for number, result in zip(numbers, results, strict=True)
            if result.found and result.entry.value != self.value(number)
        ]
