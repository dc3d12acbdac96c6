"""What a seed can choose for a run, and the server's arguments for it."""

MIB = 1 << 20

CHOICES = {
    "journal": ["off", "write", "fsync"],
    "policy": ["lru", "tinylfu"],
    "memory_mib": [None, 96, 128],
    "tokens": [None, "admin", "both"],
    "tls": [None, "server", "mutual"],
    "default_ttl": [None, 0.3, 3600],
    # Named caches: none; one beside the callers'; or the callers' own, beside the default one.
    "caches": [None, "beside", "own"],
    "cluster": [None, None, "pair"],
    "threads": [1, 2, 4],
    "snapshot_interval": [0, 2, 60],
    # The sizes of a ballast entry's key and value. The server treats small entries differently.
    "ballast": ["200+50", "200+1000", "24+400"],
}


def own_cache(flags):
    return "pages" if flags.caches == "own" else "default"


def arguments(flags, credentials):
    ttl = flags.default_ttl and f"{round(flags.default_ttl * 1000)}ms"
    given = {
        "--journal": flags.journal,
        "--policy": flags.policy,
        "--memory-limit": flags.memory_mib and flags.memory_mib * MIB,
        "--admin-token-file": flags.tokens and credentials.admin_file,
        "--token-file": credentials.data_file if flags.tokens == "both" else None,
        "--tls-cert": flags.tls and credentials.certificate,
        "--tls-key": flags.tls and credentials.key,
        "--tls-client-ca": credentials.certificate if flags.tls == "mutual" else None,
        "--default-ttl": ttl,
        # Long enough that a busy machine causes no failover of its own.
        "--failover-timeout": flags.cluster and "5s",
        "--threads": flags.threads,
        "--snapshot-interval": flags.snapshot_interval,
    }
    if flags.caches == "own":
        given["--cache"] = f"pages,policy={flags.policy},default-ttl={ttl or 0}"
        if data_file := given.pop("--token-file"):
            given["--cache-token-file"] = f"pages={data_file}"
    return [f"{name}={value}" for name, value in given.items() if value is not None]
