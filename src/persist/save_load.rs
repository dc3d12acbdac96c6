//! The library's `save` and `load`.

use std::fs::File;
use std::hash::{BuildHasher, Hash};
use std::io::{self, Read, Write};
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::error::{SnapshotError, io_context};
use super::snapshot::{Capture, Reader};
use crate::cache::{Cache, CacheBuilder, UnixNanos};

impl<K, V, S> Cache<K, V, S>
where
    K: Clone + Serialize,
    V: Clone + Serialize,
{
    /// Saves the entries, their order, their deadlines and the limits to a file, while other threads
    /// go on. The file is private to its owner, synced to disk, and replaced whole or not at all.
    ///
    /// Each key and value is cloned first, so keep large ones in an `Arc`. The encoding is not
    /// self-describing: types that need `deserialize_any` (`serde_json::Value`, `untagged`,
    /// `flatten`) or use `skip_serializing_if` cannot be loaded again. Store those as strings.
    ///
    /// # Errors
    /// If the file cannot be written or an entry cannot be serialized.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), SnapshotError> {
        replace_file(path.as_ref(), |file| self.save_to_writer(file))
    }

    /// As [`save`](Self::save), to any writer. Writes come in large blocks, so it needs no buffer.
    ///
    /// # Errors
    /// If the writer fails or an entry cannot be serialized.
    pub fn save_to_writer(&self, writer: impl Write) -> Result<(), SnapshotError> {
        Capture::of(self).write_to(writer).map(drop)
    }
}

impl<K, V> Cache<K, V>
where
    K: Hash + Eq + DeserializeOwned + Send + Sync + 'static,
    V: DeserializeOwned + Send + Sync + 'static,
{
    /// Loads a saved cache, with its order, limits and policy. Statistics start from zero.
    ///
    /// A weigher, listener or default TTL is not saved: give them to [`CacheBuilder::load`].
    ///
    /// # Errors
    /// If the file is missing, damaged, of a newer format, or does not decode as these types.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, SnapshotError> {
        Self::builder().load(path)
    }

    /// As [`load`](Self::load), from any reader, which must end where the snapshot does.
    ///
    /// # Errors
    /// As [`load`](Self::load).
    pub fn load_from_reader(reader: impl Read) -> Result<Self, SnapshotError> {
        Self::builder().load_from_reader(reader)
    }
}

impl<K, V, S> CacheBuilder<K, V, S>
where
    K: Hash + Eq + DeserializeOwned + Send + Sync + 'static,
    V: DeserializeOwned + Send + Sync + 'static,
    S: BuildHasher + Sync,
{
    /// Loads a saved cache. The builder's limits and policy, where set, override the snapshot's, and
    /// smaller limits keep the most recent entries. Entries that have expired since are left out,
    /// and none has longer left than when it was saved, even if the clock has been set back.
    ///
    /// # Errors
    /// As [`Cache::load`], or if a limit is zero.
    pub fn load(self, path: impl AsRef<Path>) -> Result<Cache<K, V, S>, SnapshotError> {
        let path = path.as_ref();
        self.load_from_reader(File::open(path).map_err(io_context("open", path))?)
    }

    /// As [`load`](Self::load), from any reader, which must end where the snapshot does.
    ///
    /// # Errors
    /// As [`load`](Self::load).
    pub fn load_from_reader(self, reader: impl Read) -> Result<Cache<K, V, S>, SnapshotError> {
        Reader::open(reader)?.into_cache(self, UnixNanos(0))
    }
}

/// Has `write` fill a private temporary file, and puts that at `path` durably if all went well.
pub(crate) fn replace_file<T, E: From<io::Error>>(
    path: &Path,
    write: impl FnOnce(&mut File) -> Result<T, E>,
) -> Result<T, E> {
    let failed = io_context("write", path);
    let directory = directory_of(path);
    let mut builder = tempfile::Builder::new();
    let mut temporary =
        builder.prefix(".warmcache-").suffix(".tmp").tempfile_in(directory).map_err(&failed)?;
    let result = write(temporary.as_file_mut())?;
    temporary.as_file().sync_all().map_err(&failed)?;
    temporary.persist(path).map_err(|error| failed(error.error))?;
    // Only Unix can open a directory, and needs to.
    if cfg!(unix) {
        File::open(directory).and_then(|directory| directory.sync_all()).map_err(&failed)?;
    }
    Ok(result)
}

pub(super) fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
