//! The built binary, on loopback.

mod access;
mod api;
mod cli;
mod cli_files;
mod client;
mod crash;
mod crash_evicting;
mod directory;
mod full_disk;
mod handover;
mod harness;
mod journal;
mod overload;
mod pipeline;
mod restart;
mod streams;
mod unix_sockets;

#[allow(clippy::all, dead_code, missing_docs)]
mod proto {
    tonic::include_proto!("warmcache.v1");
}
