//! The library's `save` and `load`.

use std::fs::File;
use std::hash::{BuildHasher, Hash};
use std::io::{Read, Write};
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::error::{SnapshotError, io_context};
use super::replace::replace_file;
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
    /// A symbolic link is followed. If two saves of this process to one file overlap, the one that
    /// began later stays.
    ///
    /// Each key and value is cloned first, so keep large ones in an `Arc`. Some types, such as
    /// `serde_json::Value`, load again only with another [`Encoding`](crate::Encoding).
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
        let mut capture = Capture::of(self);
        capture.header.encoding = Some(self.raw().encoding());
        capture.write_to(writer).map(drop)
    }
}

impl<K, V> Cache<K, V>
where
    K: Hash + Eq + DeserializeOwned + Send + Sync + 'static,
    V: DeserializeOwned + Send + Sync + 'static,
{
    /// Loads a saved cache, with its order, limits, policy and encoding. Statistics start from zero.
    ///
    /// A weigher, listener, default TTL or idle time is not saved: give them to [`CacheBuilder::load`].
    ///
    /// The types may have changed since the save. Fields and variants are matched by name, so they can
    /// be reordered, and added if they are variants, `Option`s or have `#[serde(default)]`. Rename one
    /// with `#[serde(alias)]`. A type may be renamed, or wrapped in a newtype. Any other difference is
    /// an error that names it. [MessagePack](crate::Encoding::MessagePack) is more lenient.
    ///
    /// # Errors
    /// If the file is missing, damaged, of a newer format, or does not decode as these types; or if
    /// it [needs its weigher](SnapshotError::NeedsWeigher).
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
    /// Loads a saved cache. The builder's limits, policy and encoding, where set, override the
    /// snapshot's, and smaller limits keep the most recent entries. Entries that have expired since are
    /// left out, and none has longer left than when it was saved, even if the clock has been set back.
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
        Reader::open(reader)?.of_keys_and_values().into_cache(self, None, UnixNanos(0))
    }
}
