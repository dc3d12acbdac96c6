//! What the process has from its surroundings. It knows nothing of calls or connections.
//!
//! | module | job |
//! |---|---|
//! | `config`, `cache_flags` | the flags |
//! | `signals`, `systemd` | being told to stop or reload; telling how the service stands |
//! | `logging`, `log_queue`, `announce` | the log, which never blocks; what it says of the settings |
//! | `steps` | naming steps for the log and the crash tests |
//! | `workers` | the threads that serve connections |

pub(crate) mod announce;
mod cache_flags;
mod config;
mod log_queue;
pub(crate) mod logging;
mod signals;
mod steps;
pub(crate) mod systemd;
mod workers;

pub(super) use announce::VERSION;
pub(crate) use config::{Access, Config, LoadLimits};
pub(super) use signals::Signals;
pub(super) use steps::reached;
pub(super) use workers::{Workers, new_runtime};
