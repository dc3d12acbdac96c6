//! The steps of a hand-over, by name.

use tracing::debug;

/// Logs a step. A debug build also suspends itself at the one named in `WARMCACHE_SUSPEND_AT`, so
/// that a test can kill either server there, or cut their link.
pub(super) fn reached(step: &str) {
    debug!(step, "handing over");
    #[cfg(debug_assertions)]
    if std::env::var_os("WARMCACHE_SUSPEND_AT").is_some_and(|wanted| wanted == step) {
        static ONCE: std::sync::Once = std::sync::Once::new();
        ONCE.call_once(|| {
            crate::server::process::logging::flush();
            let _ = nix::sys::signal::raise(nix::sys::signal::SIGSTOP);
        });
    }
}
