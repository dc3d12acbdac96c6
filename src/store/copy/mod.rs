//! Copying the cache while it serves.
//!
//! | module | job |
//! |---|---|
//! | `stop` | the final save |
//! | `give`, `take` | giving the cache to another server; taking it from one |
//! | `feed` | the copy itself, in rounds that catch up |

mod feed;
mod give;
mod stop;
mod take;

pub(crate) use feed::CopyTarget;
pub(crate) use give::{FilesState, Standstill};
pub(super) use stop::save_and_close;
pub(crate) use take::{CopySource, Replica, arrive, settle_in};
