//! Who gets in, and what they may do: tokens and TLS, and reloading them.
//!
//! | module | job |
//! |---|---|
//! | `access` | letting callers in, and reloading |
//! | `credentials`, `tls` | the tokens and certificates, as read from their files |
//! | `grant` | what a caller was let in for, which a reload can take away |
//! | `proof` | showing another server a token without sending it |

mod access;
mod credentials;
mod grant;
mod proof;
mod tls;

pub(super) use access::{AccessControl, refuse_accidental_exposure};
pub(super) use grant::{AccessLevel, Grant, Right};
pub(super) use proof::{Purpose, new_challenge};
