//! From a socket to an HTTP/2 request. It imports no service, and nothing of the store.
//!
//! | module | job |
//! |---|---|
//! | `connections`, `listener` | accepting, the handshake, HTTP/2 and the drain |
//! | `access`, `credentials` | who gets in: TLS and tokens |
//! | `admission` | how much gets in |

mod access;
mod admission;
mod connections;
mod credentials;
mod listener;

pub(super) use access::{AccessControl, refuse_accidental_exposure};
pub(super) use admission::{ARRIVAL_TIMEOUT, Admission, Budget, Permit, counted, too_slow};
pub(super) use connections::{Endpoint, Handler, REFUSED_CONNECTIONS, accept_all};
pub(super) use credentials::AccessLevel;
pub(super) use listener::Listener;
