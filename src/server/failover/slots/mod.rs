//! Moving slots between shards, by the rules in `crate::cluster`. The shard that lacks them calls the
//! one that has too many.
//!
//! | module | job |
//! |---|---|
//! | `upkeep` | a primary's next step: freeing entries, taking slots, or ending its shard |
//! | `take`, `give` | the two sides of one move |

mod give;
mod take;
mod upkeep;

pub(super) use give::give;
pub(super) use upkeep::keep_slots;
