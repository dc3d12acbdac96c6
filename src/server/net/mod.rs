//! From a socket to an HTTP/2 stream. It imports no service, and nothing of the store.
//!
//! | module | job |
//! |---|---|
//! | `endpoint` | accepting connections, their handshake and their drain |
//! | `listeners`, `listener` | the listening sockets, which one process can pass to the next |
//! | `connection`, `socket`, `alarm` | driving h2 in turns, with one write for each |
//! | `stream`, `output`, `queued` | one stream's input and output |
//! | `authority` | letting in the requests that clients send over a Unix socket |
//! | `access`, `credentials`, `tls` | who gets in: tokens and TLS |
//! | `admission`, `budget` | how much gets in |
//! | `in_flight`, `progress` | the bytes that streams hold, and ending those that stall |
//! | `warnings` | keeping a peer from filling the log |

mod access;
mod admission;
mod alarm;
mod authority;
mod budget;
mod connection;
mod credentials;
mod endpoint;
mod in_flight;
#[cfg(test)]
mod in_flight_tests;
mod listener;
mod listeners;
mod output;
mod progress;
mod queued;
mod socket;
mod stream;
mod tls;
mod warnings;

pub(super) use access::{AccessControl, refuse_accidental_exposure};
pub(super) use admission::Admission;
#[cfg(fuzzing)]
pub(crate) use authority::check_rewriting;
pub(super) use budget::Budget;
pub(super) use credentials::AccessLevel;
pub(super) use endpoint::{Endpoint, Handler, SHORTEST_LIFE, SPARE_CONNECTIONS};
pub(super) use in_flight::{Estimate, STALL_TICK, Share};
pub(super) use listener::Listener;
pub(super) use listeners::Listeners;
pub(super) use output::Output;
pub(super) use stream::Stream;
