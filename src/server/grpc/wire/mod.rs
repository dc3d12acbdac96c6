//! gRPC itself, for any service: one call's messages, in and out.
//!
//! | module | job |
//! |---|---|
//! | `call` | a call on a stream, within the limits |
//! | `headers`, `framing`, `assembly`, `compression` | reading a request |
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

pub(super) use assembly::RequestKind;
pub(super) use call::{CUT_SHORT, Call, Message, Received, Replies, check_len, decode};
pub(super) use compression::GRPC_ENCODING;
pub(super) use encode::{GetReply, PipelineFramer};
pub(super) use framing::prefix;
#[cfg(fuzzing)]
pub(crate) use framing_check::check_framing;
