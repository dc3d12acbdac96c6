"""One caller: it makes calls one after another, and writes down what each means for its keys."""

from itertools import accumulate, count

from driving import PATIENCE, CallError

from .checker import Call, Runs, Unknown

# The last is also the namespace of the frameworks' backends.
PREFIXES = ["a/", "b/", "c:"]
KEYS = [f"{prefix}{number}" for number in range(8) for prefix in PREFIXES]
# Callers meet on the first keys, and the last are left alone long enough to expire.
POPULARITY = list(accumulate(1 / rank for rank in range(1, len(KEYS) + 1)))
# After these a write on one key has certainly not been applied.
UNAPPLIED = ("unavailable", "rejected")

serial_numbers = count(1)


class Caller:
    def __init__(self, name, random, history, flags, last_written):
        self.name, self.random, self.history, self.flags = name, random, history, flags
        self.last_written = last_written
        # They are replaced between operations, when the server moves or the tokens change.
        self.client = self.stub = None

    def key(self):
        return self.random.choices(KEYS, cum_weights=POPULARITY)[0]

    def keys(self):
        return self.random.sample(KEYS, self.random.randint(2, 6))

    def value(self, key):
        """No two are alike, even after increments. Most are counters."""
        padding = self.random.choice([0, 0, 0, 0, 100, 2000])
        value = f"{next(serial_numbers)}000000" + "." * padding
        self.last_written[key] = value
        return value

    def likely_value(self, key):
        return self.last_written.get(key, "none")

    def ttl(self):
        """Options for a write."""
        return self.random.choice(
            [{}, {}, {}, {"ttl": 0.05}, {"ttl": 0.3}, {"ttl": 600}, {"ttl": "never"}]
        )

    def with_default_ttl(self, options):
        ttl = options.get("ttl", self.flags.default_ttl)
        return options | {"ttl": None if ttl == "never" else ttl}

    def attempt(self, action):
        """Gives its Period, and its result or its CallError."""
        start = self.history.now()
        try:
            result = action()
        except CallError as error:
            result = error
        return self.history.since(start), result

    def call(self, name, **arguments):
        return self.attempt(lambda: self.client.start(name, **arguments).result(PATIENCE))

    def has_failed(self, period, result):
        if failed := isinstance(result, CallError):
            self.history.add_failure(period, self.name, result)
        return failed

    def note(self, key, effect, period, answer=Unknown.ANSWER, runs=Runs.ONCE, **arguments):
        self.history.add(key, Call(effect, *period, arguments, answer, runs, self.name))

    def note_write(self, key, effect, period, result, **arguments):
        if not self.has_failed(period, result):
            self.note(key, effect, period, result, **arguments)
        elif not result.kind.startswith(UNAPPLIED):
            self.note(key, effect, period, runs=Runs.UNANSWERED, **arguments)
