//! From a socket to an HTTP/2 stream. It imports no service, and nothing of the store.
//!
//! | module | job |
//! |---|---|
//! | `endpoint` | accepting connections, their handshake and their drain |
//! | `favour` | putting a standby's connection before the others |
//! | `listeners`, `listener` | the listening sockets, which one process can pass to the next |
//! | `http2` | one connection and its streams |
//! | `load` | how much gets in, and ending streams that stall |
//! | `tcp` | closing a socket so that the kernel keeps nothing for it |
//! | `warnings` | keeping a peer from filling the log |

mod endpoint;
mod favour;
mod http2;
mod listener;
mod listeners;
mod load;
mod tcp;
mod warnings;

pub(super) use endpoint::{Endpoint, Handler, SHORTEST_LIFE, SPARE_CONNECTIONS};
pub(super) use favour::Favour;
#[cfg(fuzzing)]
pub(crate) use http2::check_rewriting;
pub(super) use http2::{Output, REVOKED, Stream};
pub(super) use listener::Listener;
pub(super) use listeners::Listeners;
pub(super) use load::{
    Admission, Buffers, Kind, SMALL_MESSAGE_LEN, STALL_TICK, Share, end_stalled,
    memory_for_connections,
};
