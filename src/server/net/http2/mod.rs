//! One HTTP/2 connection and its streams, on the h2 crate.
//!
//! | module | job |
//! |---|---|
//! | `connection`, `socket`, `ration`, `alarm` | driving h2 in turns, with one write for each |
//! | `stream`, `output`, `queued` | one stream's input and output |
//! | `authority` | letting in the requests that clients send over a Unix socket |

mod alarm;
mod authority;
mod connection;
mod output;
mod queued;
mod ration;
mod socket;
mod stream;

#[cfg(fuzzing)]
pub(crate) use authority::check_rewriting;
pub(super) use authority::without_authority;
pub(super) use connection::{Connection, Failure};
pub(crate) use output::Output;
pub(crate) use stream::{REVOKED, Stream};
