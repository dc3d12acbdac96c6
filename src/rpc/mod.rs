//! What the client and the server agree on, and reaching a server.

pub(crate) mod certificates;
pub(crate) mod connect;
mod connector;
pub(crate) mod features;
pub(crate) mod primary;
pub(crate) mod proto;
mod protocol;
pub(crate) mod transport;
pub(crate) mod unix;

#[cfg(feature = "server")]
pub(crate) use protocol::{
    BATCH_HEADER, CACHE_HEADER, END_WITH_OK_HEADER, NODE_HEADER, RECORD_HEADER, SCOPE_HEADER,
    STUCK_HEADER, number_in,
};
pub(crate) use protocol::{
    MAX_BATCH_LEN, MAX_MESSAGE_LEN, MAX_TIMEOUT, SLOT_HEADER, UNAPPLIED_HEADER, duration_to_proto,
};
