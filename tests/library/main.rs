//! The library, through its public API.

mod basics;
mod concurrency;
mod hit_rates;
mod loading;
mod model;
mod naive;
mod panics;
mod snapshots;
#[path = "../common/traces.rs"]
mod traces;
