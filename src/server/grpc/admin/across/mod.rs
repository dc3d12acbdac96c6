//! AdminService for a cluster of several shards: each does its part, and the answers are joined.
//!
//! | module | job |
//! |---|---|
//! | `calls` | the methods with one reply |
//! | `sums` | joining those replies |
//! | `listings`, `import` | the streams out; the stream in |

mod calls;
mod import;
mod listings;
mod sums;

pub(super) use calls::answer;
pub(super) use import::import;
