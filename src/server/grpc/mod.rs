//! The gRPC services. They translate, and delegate to the store.
//!
//! | module | job |
//! |---|---|
//! | `router`, `headers` | from a request's headers to its service |
//! | `call`, `framing`, `assembly`, `compression` | one call's messages, in and out |
//! | `cache` | CacheService |
//! | `tonic_service`, `admin`, `health`, `hand_over` | the services that tonic serves |
//! | `forward`, `relay` | passing calls on to the server that took over; bodies out and back |
//! | `requests`, `replies`, `encode` | checking requests and making operations; writing replies |

mod admin;
mod assembly;
mod cache;
mod call;
mod compression;
mod encode;
mod forward;
mod framing;
#[cfg(any(test, fuzzing))]
mod framing_check;
mod hand_over;
mod headers;
mod health;
mod relay;
mod replies;
mod requests;
mod router;
mod tonic_service;

#[cfg(fuzzing)]
pub(crate) use framing_check::check_framing;
pub(super) use router::{ADMIN_SERVICE, CACHE_SERVICE, Router};
