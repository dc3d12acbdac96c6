//! The built binary, on loopback.

mod access;
mod api;
mod caches;
mod cli;
mod cli_files;
mod client;
mod copies;
mod crash;
mod crash_evicting;
mod directory;
#[cfg(target_os = "linux")]
mod filling;
mod hand_over_crashes;
mod harness;
mod journal;
mod leases;
mod memory;
mod move_tokens;
mod moves;
mod overload;
mod pipeline;
mod process;
mod restart;
mod simulate;
mod slips;
mod stats;
mod streams;
mod tags;
mod take_over;
mod traffic;
mod unix_sockets;
mod usage;

#[allow(clippy::all, dead_code, missing_docs)]
mod proto {
    tonic::include_proto!("warmcache.v1");
}
