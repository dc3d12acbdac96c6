//! Who gets in, and what they may do: tokens and TLS, and reloading them.

mod access;
mod credentials;
mod grant;
mod proof;
mod tls;

pub(super) use access::{AccessControl, refuse_accidental_exposure};
pub(super) use grant::{AccessLevel, Grant};
pub(super) use proof::{Purpose, new_challenge};
