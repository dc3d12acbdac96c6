//! The steps of a hand-over or of a move of slots, by name.

use tracing::debug;

/// Logs a step. A debug build also suspends itself at the one named in `WARMCACHE_SUSPEND_AT`, so
/// that a test can kill either server there, or cut their link.
pub(crate) fn reached(step: &str) {
    debug!(step, "handing over");
    #[cfg(debug_assertions)]
    if std::env::var_os("WARMCACHE_SUSPEND_AT").is_some_and(|wanted| is_due(step, wanted.as_ref()))
    {
        super::logging::flush();
        let _ = nix::sys::signal::raise(nix::sys::signal::SIGSTOP);
    }
}

/// `wanted` is a step, or else a folder in which a test makes a file of that name. Either counts once.
#[cfg(debug_assertions)]
fn is_due(step: &str, wanted: &std::path::Path) -> bool {
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
    static HAS_SUSPENDED: AtomicBool = AtomicBool::new(false);
    match wanted.is_absolute() {
        true => std::fs::remove_file(wanted.join(step)).is_ok(),
        false => wanted == step && !HAS_SUSPENDED.swap(true, Relaxed),
    }
}
