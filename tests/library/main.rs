//! The library, through its public API.

mod basics;
mod changed_types;
mod concurrency;
mod files;
mod hit_rates;
mod idle;
mod loading;
mod model;
mod naive;
mod panics;
#[path = "../common/replay.rs"]
mod replay;
mod snapshots;
