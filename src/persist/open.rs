//! [`CacheBuilder::open`]: a cache that loads itself from a file, and saves itself there.

use std::hash::{BuildHasher, Hash};
use std::ops::Deref;
use std::path::{self, Path};
use std::{fmt, fs, io};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::error::{SnapshotError, io_context};
use super::replace::{directory_of, remove_abandoned, resolve};
use super::saver::{OpenFile, SaveOptions, Saver, Tell};
use crate::cache::{Cache, CacheBuilder, DefaultHashBuilder};

/// A [`Cache`] that saves itself to a file on an interval, and when it is closed or dropped. It
/// dereferences to that cache, whose clones can be handed to other threads.
///
/// A crash loses the changes since the last save, so values that were replaced or removed since then
/// come back. Nothing is dropped in a `static`, or by [`std::process::exit`] or a signal: call
/// [`close`](Self::close) there.
pub struct PersistentCache<K, V, S = DefaultHashBuilder> {
    cache: Cache<K, V, S>,
    load_error: Option<SnapshotError>,
    saver: Saver,
}

impl<K, V, S> CacheBuilder<K, V, S>
where
    K: Hash + Eq + Clone + Serialize + DeserializeOwned + Send + Sync + 'static,
    V: Clone + Serialize + DeserializeOwned + Send + Sync + 'static,
    S: BuildHasher + Clone + Send + Sync + 'static,
{
    /// Builds a cache with the entries that are saved at `path`, and saves it there each minute if it
    /// has changed, and when it is closed. The limits, policy and encoding are the builder's alone.
    ///
    /// With no file, the cache starts empty. So it does if the file is damaged, is of a newer format or
    /// holds other types: then [`load_error`](PersistentCache::load_error) says why, and the file is
    /// kept with `.unusable` added to its name. Each save is read back before it replaces the last.
    ///
    /// Missing directories are created. Give each cache, in each process, a path of its own.
    ///
    /// ```
    /// # let directory = tempfile::tempdir()?;
    /// # let path = directory.path().join("sessions.wcs");
    /// let open = || warmcache::Cache::<String, u32>::builder().max_capacity(1000).open(&path);
    /// let cache = open()?;
    /// cache.put("a".into(), 1);
    /// cache.close()?;
    ///
    /// assert_eq!(open()?.get("a"), Some(1));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// As [`build`](Self::build), or if the file cannot be read, is open already or
    /// [needs its weigher](SnapshotError::NeedsWeigher). The file is then left as it is.
    pub fn open(self, path: impl AsRef<Path>) -> Result<PersistentCache<K, V, S>, SnapshotError> {
        self.open_with(path, SaveOptions::default())
    }

    /// As [`open`](Self::open), with another interval or a handler for errors.
    ///
    /// # Errors
    /// As [`open`](Self::open).
    pub fn open_with(
        self,
        path: impl AsRef<Path>,
        options: SaveOptions,
    ) -> Result<PersistentCache<K, V, S>, SnapshotError> {
        let builder = self.with_all_set()?;
        let failed = io_context("open", path.as_ref());
        // The program may change its directory later.
        let path = path::absolute(&path).map_err(&failed)?;
        fs::create_dir_all(directory_of(&path)).map_err(&failed)?;
        let file = resolve(&path).map_err(&failed)?;
        let open_file = OpenFile::claim(&file).map_err(&failed)?;
        remove_abandoned(directory_of(&file));

        let (cache, load_error) = match builder.duplicate().load(&file) {
            Ok(cache) => (cache, None),
            Err(SnapshotError::Io(error)) if error.kind() == io::ErrorKind::NotFound => {
                (builder.build()?, None)
            }
            Err(error)
                if error.is_damage() || matches!(error, SnapshotError::NewerFormat { .. }) =>
            {
                set_aside(&file).map_err(|cause| {
                    let action = format!("load ({error}) or rename");
                    io_context(&action, &file)(cause)
                })?;
                (builder.build()?, Some(error))
            }
            Err(error) => return Err(error),
        };
        let saver = Saver::start(cache.clone(), path, open_file, options)?;
        Ok(PersistentCache { cache, load_error, saver })
    }
}

/// Renames an unusable file so that no save overwrites it. Another version may still read it.
fn set_aside(file: &Path) -> io::Result<()> {
    let mut name = file.with_added_extension("unusable");
    for number in 2.. {
        if !name.try_exists()? {
            break;
        }
        name = file.with_added_extension(format!("unusable-{number}"));
    }
    fs::rename(file, name)
}

impl<K, V, S> PersistentCache<K, V, S> {
    /// Why the cache started empty although there was a file.
    pub fn load_error(&self) -> Option<&SnapshotError> {
        self.load_error.as_ref()
    }

    /// Saves for the last time. The cache still works afterwards, but its changes are not saved.
    ///
    /// # Errors
    /// If that save fails. Further calls do nothing.
    pub fn close(&self) -> Result<(), SnapshotError> {
        self.saver.stop(Tell::Caller)
    }
}

impl<K, V, S> Drop for PersistentCache<K, V, S> {
    fn drop(&mut self) {
        let _ = self.saver.stop(Tell::OnError);
    }
}

impl<K, V, S> Deref for PersistentCache<K, V, S> {
    type Target = Cache<K, V, S>;

    #[inline]
    fn deref(&self) -> &Cache<K, V, S> {
        &self.cache
    }
}

impl<K: Clone + fmt::Debug, V: Clone + fmt::Debug, S> fmt::Debug for PersistentCache<K, V, S> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.cache.fmt(formatter)
    }
}
