//! What signals do to the server: SIGHUP reloads, and the others that would kill it stop it cleanly.

use std::io;

use futures_util::future::select_all;
use libc::c_int;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::info;

/// All that end a process by default, but for those that report a fault in it. `abort` still ends
/// it, since that raises SIGABRT again without the handler.
fn stopping_signals() -> Vec<c_int> {
    use libc::*;
    #[cfg_attr(not(target_os = "linux"), allow(unused_mut))]
    let mut numbers = vec![
        SIGTERM, SIGINT, SIGQUIT, SIGUSR1, SIGUSR2, SIGALRM, SIGABRT, SIGXCPU, SIGVTALRM, SIGPROF,
    ];
    #[cfg(target_os = "linux")]
    numbers.extend([SIGPWR, SIGIO].into_iter().chain(SIGRTMIN()..=SIGRTMAX()));
    #[cfg(all(target_os = "linux", any(target_arch = "x86_64", target_arch = "aarch64")))]
    numbers.push(SIGSTKFLT);
    numbers
}

pub(crate) struct Signals {
    stops: Vec<(c_int, Signal)>,
    hangup: Signal,
}

impl Signals {
    pub fn catch() -> io::Result<Self> {
        let catch = |number| signal(SignalKind::from_raw(number));
        // A file-size limit should fail a write as a full disk does, not end the process.
        drop(catch(libc::SIGXFSZ)?);
        let mut stops = Vec::new();
        for number in stopping_signals() {
            match catch(number) {
                Ok(signal) => stops.push((number, signal)),
                Err(error) if number == libc::SIGTERM => return Err(error),
                // Emulators keep some real-time signals for themselves.
                Err(_) => {}
            }
        }
        Ok(Self { stops, hangup: catch(libc::SIGHUP)? })
    }

    /// Calls `reload` at each SIGHUP, until told to stop. The handlers stay after it returns, so a
    /// second Ctrl-C cannot cut the final snapshot short.
    pub async fn until_stop(mut self, reload: impl Fn() + Clone + Send + 'static) {
        let stops = self.stops.iter_mut().map(|(number, signal)| {
            Box::pin(async move {
                signal.recv().await;
                *number
            })
        });
        let mut stop = select_all(stops);
        let number = loop {
            tokio::select! {
                (number, ..) = &mut stop => break number,
                // Not awaited: a file that is slow to read must not put a stop off.
                _ = self.hangup.recv() => drop(tokio::task::spawn_blocking(reload.clone())),
            }
        };
        let name = nix::sys::signal::Signal::try_from(number);
        info!(signal = %name.map_or(number.to_string(), |it| it.to_string()), "told to stop");
    }
}
