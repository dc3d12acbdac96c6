//! Who gets in, and what they may do.
//!
//! | module | job |
//! |---|---|
//! | `access` | the credentials that are in force, and reloading them |
//! | `credentials` | reading tokens and certificates, and checking a token |
//! | `tls` | the server's side of TLS |

mod access;
mod credentials;
pub(crate) mod tls;

pub(super) use access::{AccessControl, refuse_accidental_exposure};
pub(super) use credentials::AccessLevel;
