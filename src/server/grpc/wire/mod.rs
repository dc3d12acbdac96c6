//! gRPC itself, for any service: one call's messages, in and out.
//!
//! | module | job |
//! |---|---|
//! | `receive`, `inflate` | reading a call's requests; compressed ones |
//! | `room` | keeping its messages within the limits |
//! | `call`, `receiving` | its replies and its status; its next request |
//! | `headers`, `framing`, `assembly`, `compression`, `message` | the parts of a request |
//! | `encode` | writing replies |
//! | `framing_check` | checking the reading, for the fuzzer |

mod assembly;
mod call;
mod compression;
pub(crate) mod encode;
mod framing;
#[cfg(any(test, fuzzing))]
mod framing_check;
pub(crate) mod headers;
mod inflate;
mod message;
mod receive;
mod receiving;
mod room;

pub(super) use assembly::RequestKind;
pub(super) use call::{Call, Replies, check_len};
pub(super) use compression::GRPC_ENCODING;
pub(super) use encode::{GetReply, PipelineFramer};
pub(super) use framing::{PREFIX_LEN, prefix};
#[cfg(fuzzing)]
pub(crate) use framing_check::check_framing;
pub(super) use message::{Message, decode};
pub(super) use receive::{CUT_SHORT, Received};
