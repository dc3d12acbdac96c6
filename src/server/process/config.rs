//! The flags of `warmcache serve`. Each is also an environment variable.

use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::{BoolishValueParser, PossibleValue};
use clap::{Args, ValueEnum};

use super::cache_flags;
use crate::cache::{LimitChange, Policy};
use crate::cache_name::CacheName;
use crate::cluster::{ClusterUrl, CoordinatorAccess};
use crate::input::values::{self, Address};
use crate::persist::disk::CacheSettings;
use crate::store::JournalMode;

#[derive(Args, Clone, Debug)]
pub(crate) struct Config {
    /// Where to serve gRPC: HOST:PORT, or unix:PATH
    #[arg(long, env = "WARMCACHE_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:50051", value_parser = values::address)]
    pub listen: Address,

    /// The most entries to hold [default: the saved limit, else 1_000_000]
    #[arg(long, env = "WARMCACHE_MAX_CAPACITY", value_name = "N", value_parser = values::count)]
    pub max_capacity: Option<u64>,

    /// The most memory for keys, values and their overhead [default: the saved limit, else 1GiB]
    #[arg(long, env = "WARMCACHE_MAX_BYTES", value_name = "SIZE", value_parser = values::size)]
    pub max_bytes: Option<u64>,

    /// The most memory for the whole process; entries are shed to stay under it [default: the cgroup's limit]
    #[arg(long, env = "WARMCACHE_MEMORY_LIMIT", value_name = "SIZE", value_parser = values::memory_limit)]
    pub memory_limit: Option<u64>,

    /// The largest value to accept, at most 63MiB
    #[arg(long, env = "WARMCACHE_MAX_VALUE_SIZE", value_name = "SIZE", default_value = "16MiB", value_parser = values::value_size)]
    pub max_value_size: u64,

    /// How entries are chosen for eviction: lru or tinylfu [default: the saved policy, else lru]
    #[arg(long, env = "WARMCACHE_POLICY", value_parser = values::policy)]
    pub policy: Option<Policy>,

    /// The TTL of entries that are put without one
    #[arg(long, env = "WARMCACHE_DEFAULT_TTL", value_name = "TIME", value_parser = values::time)]
    pub default_ttl: Option<Duration>,

    /// Make this named cache if it is missing; the settings are max-capacity, max-bytes, policy and default-ttl
    #[arg(long, env = "WARMCACHE_CACHES", value_name = "NAME[,SETTING=VALUE]...", value_delimiter = ';', value_parser = cache_flags::cache)]
    pub cache: Vec<(CacheName, CacheSettings)>,

    /// Threads that serve connections [default: one for each core]
    #[arg(long, env = "WARMCACHE_THREADS", value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub threads: Option<u16>,

    /// Where to serve Prometheus metrics, at /metrics
    #[arg(long, env = "WARMCACHE_METRICS_LISTEN", value_name = "ADDR", value_parser = values::address)]
    pub metrics_listen: Option<Address>,

    /// The form of the log on standard error; RUST_LOG sets its level
    #[arg(long, env = "WARMCACHE_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    pub log_format: LogFormat,

    /// Replace the server that holds --snapshot-dir, or the one in --warm-from, with no failed call
    #[arg(long, env = "WARMCACHE_TAKE_OVER", value_parser = BoolishValueParser::new())]
    pub take_over: bool,

    #[command(flatten, next_help_heading = "Durability")]
    pub durability: Durability,

    #[command(flatten, next_help_heading = "Access")]
    pub access: Access,

    #[command(flatten, next_help_heading = "Overload")]
    pub load: LoadLimits,

    #[command(flatten, next_help_heading = "Cluster")]
    pub failover: FailoverFlags,

    #[command(flatten, next_help_heading = "Several nodes")]
    pub tier: Tier,
}

impl Config {
    /// How long connections get to finish.
    pub fn drain_at_stop(&self) -> Duration {
        self.durability.drain_timeout.unwrap_or(Duration::from_secs(2))
    }

    /// Nothing waits for the old process, and an idle client may take five seconds to notice that
    /// it should reconnect.
    pub fn drain_after_take_over(&self) -> Duration {
        self.durability.drain_timeout.unwrap_or(Duration::from_secs(10))
    }

    /// Whether the limit came from the cgroup, where other processes count too, and not from the flag.
    pub fn has_memory_limit_of_cgroup(&self) -> bool {
        self.load.process_memory.is_some() && self.memory_limit.is_none()
    }

    /// `None` with `--no-persistence`.
    pub fn directory(&self) -> Option<&Path> {
        (!self.durability.no_persistence).then_some(&self.durability.snapshot_dir)
    }

    pub fn limits(&self) -> LimitChange {
        LimitChange { max_capacity: self.max_capacity, max_weight: self.max_bytes }
    }
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

#[derive(Args, Clone, Debug)]
pub(crate) struct Durability {
    /// Where snapshots and the journal are kept
    #[arg(long, env = "WARMCACHE_SNAPSHOT_DIR", value_name = "DIR", default_value = "snapshots")]
    pub snapshot_dir: PathBuf,

    /// Touch no directory, as on a read-only file system: every start is cold
    #[arg(long, env = "WARMCACHE_NO_PERSISTENCE", value_parser = BoolishValueParser::new())]
    pub no_persistence: bool,

    /// How often to save, if anything changed; 0 turns this off
    #[arg(long, env = "WARMCACHE_SNAPSHOT_INTERVAL", value_name = "TIME", default_value = "60s", value_parser = values::time_or_zero)]
    pub snapshot_interval: Duration,

    /// How many snapshots to keep
    #[arg(long, env = "WARMCACHE_SNAPSHOT_KEEP", value_name = "N", default_value = "3", value_parser = values::count)]
    pub snapshot_keep: u64,

    /// Start empty if the saved entries are older than this
    #[arg(long, env = "WARMCACHE_MAX_SNAPSHOT_AGE", value_name = "TIME", value_parser = values::time)]
    pub max_snapshot_age: Option<Duration>,

    /// What is done with each change before it is acknowledged
    #[arg(long, env = "WARMCACHE_JOURNAL", value_name = "MODE", default_value = "off")]
    pub journal: JournalMode,

    /// Save once the journal is larger than both this and the last snapshot
    #[arg(long, env = "WARMCACHE_JOURNAL_MAX_SIZE", value_name = "SIZE", default_value = "64MiB", value_parser = values::size)]
    pub journal_max_size: u64,

    /// How long connections get to finish at the end [default: 2s, or 10s after a take-over]
    #[arg(long, env = "WARMCACHE_DRAIN_TIMEOUT", value_name = "TIME", value_parser = values::time_or_zero)]
    pub drain_timeout: Option<Duration>,
}

impl ValueEnum for JournalMode {
    fn value_variants<'a>() -> &'a [Self] {
        &[Self::Off, Self::Write, Self::Fsync]
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        let help = match self {
            Self::Off => "Snapshots only: a crash loses what changed since the last one",
            Self::Write => "Hand each change to the OS before acknowledging it: survives kill -9",
            Self::Fsync => "Sync each change to disk before acknowledging it: survives power loss",
        };
        Some(PossibleValue::new(self.name()).help(help))
    }
}

#[derive(Args, Clone, Debug)]
pub(crate) struct Access {
    /// Serve TLS with this PEM certificate chain
    #[arg(long, env = "WARMCACHE_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,

    /// The PEM private key of --tls-cert
    #[arg(long, env = "WARMCACHE_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,

    /// Require a client certificate signed by one of these PEM certificates
    #[arg(long, env = "WARMCACHE_TLS_CLIENT_CA", value_name = "FILE", requires = "tls_cert")]
    pub tls_client_ca: Option<PathBuf>,

    /// Bearer tokens, one a line, that open CacheService on the default cache
    #[arg(long, env = "WARMCACHE_TOKEN_FILE", value_name = "FILE")]
    pub token_file: Option<PathBuf>,

    /// Bearer tokens, one a line, that open CacheService and AdminService
    #[arg(long, env = "WARMCACHE_ADMIN_TOKEN_FILE", value_name = "FILE")]
    pub admin_token_file: Option<PathBuf>,

    /// Bearer tokens, one a line, that open one cache alone, with its Clear, listings and statistics
    #[arg(long, env = "WARMCACHE_CACHE_TOKEN_FILES", value_name = "NAME=FILE", value_delimiter = ';', value_parser = cache_flags::token_file)]
    pub cache_token_file: Vec<(CacheName, PathBuf)>,

    /// Who may connect to a Unix socket, as for chmod: 660 adds its group
    #[arg(long, env = "WARMCACHE_SOCKET_MODE", value_name = "MODE", default_value = "600", value_parser = values::file_mode)]
    pub socket_mode: u32,

    /// Listen beyond loopback without a token or a client CA
    #[arg(long, env = "WARMCACHE_ALLOW_UNAUTHENTICATED", value_parser = BoolishValueParser::new())]
    pub allow_unauthenticated: bool,
}

impl Access {
    pub fn has_tokens(&self) -> bool {
        self.token_file.is_some()
            || self.admin_token_file.is_some()
            || !self.cache_token_file.is_empty()
    }
}

#[derive(Args, Clone, Debug)]
pub(crate) struct LoadLimits {
    /// Open connections; under a memory limit, giving it sets memory aside for them [default: 4096]
    #[arg(long, env = "WARMCACHE_MAX_CONNECTIONS", value_name = "N", value_parser = values::count)]
    pub max_connections: Option<u64>,

    /// Calls and streams in progress, over all connections
    #[arg(long, env = "WARMCACHE_MAX_STREAMS", value_name = "N", default_value = "65536", value_parser = values::count)]
    pub max_streams: u64,

    /// Watch streams, for each cache
    #[arg(long, env = "WARMCACHE_MAX_WATCHERS", value_name = "N", default_value = "64", value_parser = values::count)]
    pub max_watchers: u64,

    /// ListKeys, ListEntries, ExportSnapshot and GetUsage calls, for each cache
    #[arg(long, env = "WARMCACHE_MAX_LISTINGS", value_name = "N", default_value = "4", value_parser = values::count)]
    pub max_listings: u64,

    /// Requests in memory at once, and likewise replies; stalled streams are ended to make room
    #[arg(long, env = "WARMCACHE_MAX_BYTES_IN_FLIGHT", value_name = "SIZE", default_value = "512MiB", value_parser = values::size)]
    pub max_bytes_in_flight: u64,

    /// End a stream whose replies go unread, or whose request stops halfway, for this long
    #[arg(long, env = "WARMCACHE_STALL_TIMEOUT", value_name = "TIME", default_value = "60s", value_parser = values::timeout)]
    pub stall_timeout: Duration,

    /// How long a new connection may take over TLS and the HTTP/2 preface
    #[arg(long, env = "WARMCACHE_HANDSHAKE_TIMEOUT", value_name = "TIME", default_value = "10s", value_parser = values::timeout)]
    pub handshake_timeout: Duration,

    /// Ping a connection that is silent this long, and close it if no answer comes in as long again
    #[arg(long, env = "WARMCACHE_KEEPALIVE", value_name = "TIME", default_value = "30s", value_parser = values::timeout)]
    pub keepalive: Duration,

    /// From the flag or the cgroup. Buffers that have no flag are sized by it.
    #[arg(skip)]
    pub process_memory: Option<u64>,

    /// The descriptors that connections and named caches may take between them.
    #[arg(skip)]
    pub descriptors: Option<u64>,
}

impl LoadLimits {
    /// For a server with this many named caches.
    pub fn connection_limit(&self, named_caches: u64) -> u64 {
        // Its folder, lock file, marker and journal, and a file that is being written.
        let left = |all: u64| all.saturating_sub(5 * named_caches).max(all / 8);
        self.descriptors.map_or(u64::MAX, left).min(self.max_connections.unwrap_or(4096))
    }
}

#[derive(Args, Clone, Debug)]
pub(crate) struct FailoverFlags {
    /// Join this cluster, or found it: etcd://HOST:PORT[,HOST:PORT]/NAME, or kubernetes://NAMESPACE/NAME
    #[arg(
        long,
        env = "WARMCACHE_CLUSTER",
        hide_env_values = true,
        value_name = "URL",
        conflicts_with = "warm_from"
    )]
    pub cluster: Option<ClusterUrl>,

    /// How long the standby hears nothing before it takes over; a fifth less if the link has closed
    #[arg(long, env = "WARMCACHE_FAILOVER_TIMEOUT", value_name = "TIME", default_value = "1s", value_parser = values::failover_timeout)]
    pub failover_timeout: Duration,

    /// This node's zone. A shard's standby is put in another than its primary, where there is a node for that
    #[arg(long, env = "WARMCACHE_ZONE", value_name = "NAME", value_parser = values::place)]
    pub zone: Option<String>,

    /// This node's machine. Within one zone, a standby is put on another than its primary
    #[arg(long, env = "WARMCACHE_HOST", value_name = "NAME", value_parser = values::place)]
    pub host: Option<String>,

    /// For a node of a tier: keep its entries, and join as a shard with the slots that this proxy sends it
    #[arg(long, env = "WARMCACHE_TIER_PROXY", value_name = "ADDR", requires = "cluster")]
    pub tier_proxy: Option<String>,

    #[command(flatten)]
    pub coordinator: CoordinatorAccess,

    /// Under TLS, trust these PEM certificates for the other nodes too, beside --tls-cert and --tls-client-ca
    #[arg(long, env = "WARMCACHE_PEER_CA", value_name = "FILE", requires_all = ["cluster", "tls_cert"])]
    pub peer_ca: Option<PathBuf>,

    /// The name on the other nodes' certificates, if it is not the one in their addresses
    #[arg(long, env = "WARMCACHE_PEER_SERVER_NAME", value_name = "NAME", requires_all = ["cluster", "tls_cert"])]
    pub peer_server_name: Option<String>,
}

#[derive(Args, Clone, Debug)]
pub(crate) struct Tier {
    /// Refuse requests whose warmcache-slot header is missing or is not their keys' slot
    #[arg(long, env = "WARMCACHE_REQUIRE_SLOT", value_parser = BoolishValueParser::new())]
    pub require_slot: bool,

    /// The number of slots, for --require-slot
    #[arg(long, env = "WARMCACHE_SLOTS", value_name = "N", default_value_t = crate::slot::DEFAULT_SLOTS)]
    pub slots: NonZeroU32,

    /// Fill the cache from this running node before serving
    #[arg(long, env = "WARMCACHE_WARM_FROM", value_name = "ADDR")]
    pub warm_from: Option<String>,

    /// That node's admin token [default: --admin-token-file]
    #[arg(long, env = "WARMCACHE_WARM_FROM_TOKEN_FILE", value_name = "FILE")]
    pub warm_from_token_file: Option<PathBuf>,

    /// Use TLS to that node, trusting these PEM certificates; --tls-cert is the client certificate
    #[arg(long, env = "WARMCACHE_WARM_FROM_CA", value_name = "FILE")]
    pub warm_from_ca: Option<PathBuf>,

    /// The name on that node's certificate, if it is not the one in --warm-from
    #[arg(long, env = "WARMCACHE_WARM_FROM_SERVER_NAME", value_name = "NAME")]
    pub warm_from_server_name: Option<String>,

    /// Where that node, or the others of a cluster, reach this one [default: --listen]
    #[arg(long, env = "WARMCACHE_ADVERTISE", value_name = "ADDR")]
    pub advertise: Option<String>,
}
