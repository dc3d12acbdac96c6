//! Copying the cache while it serves. `feed` makes the copy, for the final save in `stop` and for
//! another server in `give`. `take` receives one. `slots` does both for some slots only.

mod feed;
mod give;
mod slots;
mod stop;
mod take;

pub(crate) use feed::CopyTarget;
pub(crate) use give::{Standstill, copy_and_attach};
pub(crate) use slots::{Intake, give_slots, take_slots};
pub(super) use stop::save_and_close;
pub(crate) use take::{CopySource, arrive, follow, inherit, settle_in};
