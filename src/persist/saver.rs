//! The thread that saves an opened cache: on an interval, and a last time.

use std::collections::BTreeSet;
use std::fmt;
use std::io::{self, Seek};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle, ThreadId};
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::error::SnapshotError;
use super::replace::replace_file;
use super::snapshot::{Reader, SnapshotEntry};
use crate::cache::{Cache, Fingerprint};

/// When an [opened](crate::CacheBuilder::open_with) cache saves, and who is told if that fails.
#[must_use]
pub struct SaveOptions {
    interval: Duration,
    on_error: Box<dyn FnMut(SnapshotError) + Send + Sync>,
}

impl Default for SaveOptions {
    /// Saves each minute, and prints errors to the standard error stream.
    fn default() -> Self {
        let print = |error| eprintln!("warmcache: the cache was not saved: {error}");
        Self { interval: Duration::from_secs(60), on_error: Box::new(print) }
    }
}

impl SaveOptions {
    /// The time from the end of one save to the next. With zero, only closing saves.
    pub fn interval(self, interval: Duration) -> Self {
        Self { interval, ..self }
    }

    /// Is called, on the thread that saves, for each failed save that has no caller to return to:
    /// those on the interval, and the one on drop. The next interval tries again.
    pub fn on_error(self, on_error: impl FnMut(SnapshotError) + Send + Sync + 'static) -> Self {
        Self { on_error: Box::new(on_error), ..self }
    }
}

impl fmt::Debug for SaveOptions {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("SaveOptions")
            .field("interval", &self.interval)
            .finish_non_exhaustive()
    }
}

/// Who is told if the last save fails.
pub(super) enum Tell {
    Caller,
    OnError,
}

/// A file that a cache of this process has open. Two would overwrite each other's saves.
pub(super) struct OpenFile(PathBuf);

static OPEN_FILES: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());

impl OpenFile {
    pub fn claim(file: &Path) -> io::Result<Self> {
        let is_free = OPEN_FILES.lock().insert(file.into());
        is_free.then(|| Self(file.into())).ok_or_else(|| {
            io::Error::new(
                io::ErrorKind::ResourceBusy,
                "it is already open; close that cache first",
            )
        })
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        OPEN_FILES.lock().remove(&self.0);
    }
}

pub(super) struct Saver {
    stop: Sender<Tell>,
    thread_id: ThreadId,
    /// It stays locked during the last save, so a second caller waits for that too.
    thread: Mutex<Option<JoinHandle<Result<(), SnapshotError>>>>,
}

impl Saver {
    /// `path` leads to `file`, and is followed anew for each save.
    pub fn start<K, V, S>(
        cache: Cache<K, V, S>,
        path: PathBuf,
        file: OpenFile,
        options: SaveOptions,
    ) -> io::Result<Self>
    where
        K: Clone + Serialize + DeserializeOwned + Send + Sync + 'static,
        V: Clone + Serialize + DeserializeOwned + Send + Sync + 'static,
        S: Send + 'static,
    {
        let (stop, stopped) = mpsc::channel();
        let saves = Saves { cache, path, saved: None, _file: file };
        let builder = thread::Builder::new().name("warmcache-save".into());
        let thread = builder.spawn(move || saves.run(&stopped, options))?;
        Ok(Self { stop, thread_id: thread.thread().id(), thread: Mutex::new(Some(thread)) })
    }

    /// Returns once the last save is done.
    pub fn stop(&self, tell: Tell) -> Result<(), SnapshotError> {
        // Called from `on_error`: the saving thread cannot wait for itself.
        if self.thread_id == thread::current().id() {
            let _ = self.stop.send(Tell::OnError);
            return Ok(());
        }
        let _ = self.stop.send(tell);
        let mut thread = self.thread.lock();
        thread.take().map_or(Ok(()), |thread| thread.join().unwrap_or_else(|_| Err(panicked())))
    }
}

fn panicked() -> SnapshotError {
    SnapshotError::Encode("the code of a key or value panicked".into())
}

struct Saves<K, V, S> {
    cache: Cache<K, V, S>,
    path: PathBuf,
    /// `None` at first, since the load may have left entries out that are still in the file.
    saved: Option<Fingerprint>,
    _file: OpenFile,
}

impl<K, V, S> Saves<K, V, S>
where
    K: Clone + Serialize + DeserializeOwned,
    V: Clone + Serialize + DeserializeOwned,
{
    fn run(
        mut self,
        stopped: &Receiver<Tell>,
        mut options: SaveOptions,
    ) -> Result<(), SnapshotError> {
        let interval = Some(options.interval).filter(|it| !it.is_zero()).unwrap_or(Duration::MAX);
        loop {
            let stop = stopped.recv_timeout(interval);
            let saved = catch_unwind(AssertUnwindSafe(|| self.save_if_changed()));
            let saved = saved.unwrap_or_else(|_| Err(panicked()));
            if let Ok(Tell::Caller) = stop {
                return saved;
            }
            if let Err(error) = saved {
                // The panic hook has printed any panic, and saves must go on.
                let _ = catch_unwind(AssertUnwindSafe(|| (options.on_error)(error)));
            }
            if !matches!(stop, Err(RecvTimeoutError::Timeout)) {
                return Ok(());
            }
        }
    }

    fn save_if_changed(&mut self) -> Result<(), SnapshotError> {
        let fingerprint = Some(self.cache.raw().fingerprint());
        if fingerprint == self.saved && self.path.exists() {
            return Ok(());
        }
        replace_file(&self.path, |file| {
            self.cache.save_to_writer(&mut *file)?;
            // Some values save but do not load. Better to learn that now than at the next start.
            file.rewind()?;
            Reader::open(file)?
                .of_keys_and_values()
                .entries(drop::<SnapshotEntry<K, V>>, |_| Ok(()))
        })?;
        self.saved = fingerprint;
        Ok(())
    }
}
