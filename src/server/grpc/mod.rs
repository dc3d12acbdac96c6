//! The gRPC services. They translate, and delegate to the store.
//!
//! | module | job |
//! |---|---|
//! | `router` | from a request's headers to its service |
//! | `cache` | CacheService |
//! | `cluster`, `peer` | ClusterService; what the nodes of a cluster say to each other |
//! | `tonic_service`, `admin`, `health`, `hand_over` | the services that tonic serves |
//! | `shards` | calling a cluster's other shards for a caller |
//! | `forward`, `relay` | passing calls on to the server that took over; bodies out and back |
//! | `requests`, `replies` | checking requests and making operations; making replies of outcomes |
//! | `wire` | one call's messages, in and out |

mod admin;
mod cache;
mod cluster;
mod forward;
mod hand_over;
mod health;
mod peer;
mod relay;
mod replies;
mod requests;
mod router;
mod shards;
mod tonic_service;
mod wire;

pub(super) use health::Statuses;
pub(super) use router::Router;
#[cfg(fuzzing)]
pub(crate) use wire::check_framing;
