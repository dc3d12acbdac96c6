//! A concurrent LRU cache that comes back warm: it saves its entries in exact MRU→LRU order, and
//! restores them in that order.
//!
//! ```
//! use warmcache::Cache;
//!
//! let cache: Cache<String, u32> = Cache::new(1000);
//! cache.put("a".into(), 1);
//! cache.put("b".into(), 2);
//! cache.get("a");
//!
//! # let directory = tempfile::tempdir()?;
//! # let path = directory.path().join("cache.wcs");
//! cache.save(&path)?;
//! let restored: Cache<String, u32> = Cache::load(&path)?;
//! assert_eq!(restored.keys_snapshot(), ["a", "b"]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! Start at [`Cache`] and [`CacheBuilder`].
//!
//! # Features
//!
//! | feature | adds |
//! |---|---|
//! | none | the cache and its snapshots, without tokio or tonic |
//! | `client` | the `client` module, for calling a server |
//! | `server` (default) | that, and the `warmcache` binary |
//!
//! # Map of the source
//!
//! Each module imports only from those below it, and a large folder's `mod.rs` maps its files.
//!
//! | module | job |
//! |---|---|
//! | `cli` | the command line |
//! | `server` | the process: flags, start and stop, sockets, the gRPC services and metrics |
//! | `cluster` | the rules of failover, and the record that etcd or Kubernetes keeps for them |
//! | `client` | the Rust client |
//! | `input` | flag values and text files, as people type and save them |
//! | `rpc` | the messages, limits and headers that client and server share |
//! | `memory` | keeping the process within its memory limit |
//! | `store` | keyspaces, each a cache with its leases and its files; knows nothing of gRPC or sockets |
//! | `cache_name` | the names that a server's caches may have |
//! | `slot` | which slot a key is in, and sets of slots |
//! | `budget` | an amount in use, and its limit |
//! | `units` | counts and sizes, as messages show them |
//! | `persist` | file formats and the disk |
//! | `cache` | the cache itself; knows nothing of files, tokio or gRPC |

#[cfg(feature = "server")]
mod budget;
// Only the server uses parts of `cache` and `persist`. Its build still finds what nothing uses.
#[cfg_attr(not(feature = "server"), allow(dead_code, unused_imports))]
mod cache;
#[cfg(feature = "client")]
mod cache_name;
#[cfg(feature = "server")]
mod cli;
#[cfg(feature = "client")]
pub mod client;
#[cfg(feature = "server")]
mod cluster;
#[cfg(all(fuzzing, feature = "server"))]
#[doc(hidden)]
pub mod fuzzing;
#[cfg(feature = "server")]
mod input;
#[cfg(feature = "server")]
mod memory;
#[cfg_attr(not(feature = "server"), allow(dead_code, unused_imports))]
mod persist;
#[cfg(feature = "client")]
mod rpc;
#[cfg(feature = "server")]
mod server;
#[cfg(feature = "client")]
mod slot;
#[cfg(feature = "server")]
mod store;
#[cfg(feature = "server")]
mod units;

pub use cache::{
    Cache, CacheBuilder, CacheStats, Clock, ConcurrentModification, DefaultHashBuilder, Encoding,
    EntryIter, Error, Loaded, Policy, PutOptions, PutOutcome, RemovalCause,
};
/// The binary's entry point; not part of the library's API.
#[cfg(feature = "server")]
#[doc(hidden)]
pub use cli::main as __main;
/// The binary's allocator; not part of the library's API.
#[cfg(feature = "server")]
#[doc(hidden)]
pub use memory::Allocator as __Allocator;
pub use persist::{PersistentCache, SaveOptions, SnapshotError};
