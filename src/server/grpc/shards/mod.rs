//! Calling a cluster's other shards for a caller. Each such call carries that caller's own token.
//!
//! | module | job |
//! |---|---|
//! | `each` | getting a call done once for every slot, wherever those are or move to |
//! | `responses` | one such call, and the messages that answer it |

mod each;
mod responses;

pub(super) use each::{
    Answer, Answers, Each, Name, ask_each, ask_each_its_own, open_each, with_scope,
};
pub(super) use responses::{Responses, framed, head_for};
