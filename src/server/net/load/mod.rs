//! The limits on load: counts of connections and streams, and the bytes that those hold.
//!
//! | module | job |
//! |---|---|
//! | `admission`, `buffers` | which connections and streams get in; how large a connection's buffers are |
//! | `stalls` | ending the streams whose peers have stopped |
//! | `account`, `progress` | what one stream holds, and whether it may go on; how long it has waited |
//! | `pool` | the queue for room among the requests, or the replies |

mod account;
mod admission;
mod buffers;
mod pool;
mod progress;
mod stalls;
#[cfg(test)]
mod tests;

pub(crate) use account::{Account, InFlight, Kind, SMALL_MESSAGE_LEN, Share};
pub(crate) use admission::{Admission, Place, no_memory};
pub(crate) use buffers::{Buffers, memory_for_connections};
pub(crate) use stalls::{STALL_TICK, end_stalled};
