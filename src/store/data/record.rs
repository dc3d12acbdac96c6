//! A key and its value in one reference-counted allocation, behind one pointer.
//!
//! An `Arc<str>` and an `Arc<[u8]>` would take 64 bytes an
//! entry in counts and fat pointers, and two allocations; this takes 18 and one. With 16-byte keys
//! and 100-byte values, that is the difference between beating memcached's memory use and not.
//!
//! Safety: the pointer always comes from [`UnfilledRecord::finish`], once all of its
//! `PREFIX + key + value` bytes are initialized. After that only the count changes, atomically, and
//! it is managed as `Arc` manages its own. The key's bytes were copied from a `str`.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System, alloc, dealloc, handle_alloc_error};
use std::borrow::Borrow;
use std::hash::{Hash, Hasher, RandomState};
use std::mem::ManuallyDrop;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, fence};
use std::{fmt, slice, str};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::bulk_copy::copy_uncached;
use crate::cache::Cache;
use crate::persist::RawBytes;

/// Keys come from the network, so they are hashed with SipHash under a random key.
pub(crate) type RecordCache = Cache<Record, (), RandomState>;

pub(crate) const MAX_KEY_LEN: usize = 16 << 10;
/// Above any limit that a server can be given.
const MAX_VALUE_LEN: usize = 64 << 20;
/// A record this large would take half of a core's own cache.
const UNCACHED_LEN: usize = 512 << 10;

/// The count (4 bytes), the value's length (4) and the key's (2).
const PREFIX: usize = 10;
const VALUE_LEN_AT: usize = 4;
const KEY_LEN_AT: usize = 8;
/// In place of the value's length: known to have no value.
const NULL: u32 = u32::MAX;
/// The prefix (10), the cache's node (24), its share of the table, and the allocator's rounding.
pub(crate) const ENTRY_OVERHEAD: usize = 64;

/// Compares and hashes as its key, so that the cache can hold it as a key with a value of `()`.
pub(crate) struct Record(NonNull<u8>);

// SAFETY: the bytes never change and the count is atomic.
unsafe impl Send for Record {}
// SAFETY: as for `Send`.
unsafe impl Sync for Record {}

/// A record whose value is still arriving.
pub(crate) struct UnfilledRecord {
    start: NonNull<u8>,
    layout: Layout,
    /// The bytes before this are initialized.
    filled: usize,
}

// SAFETY: it owns its allocation alone.
unsafe impl Send for UnfilledRecord {}

impl UnfilledRecord {
    /// `None` if the key is empty, or either is too long.
    #[inline]
    pub fn new(key: &str, value_len: usize) -> Option<Self> {
        if key.is_empty() || key.len() > MAX_KEY_LEN || value_len > MAX_VALUE_LEN {
            return None;
        }
        let layout = layout(key.len(), value_len);
        // SAFETY: the layout is not empty, and each write lies within it, suitably aligned.
        unsafe {
            let start =
                NonNull::new(if is_large(layout) { System.alloc(layout) } else { alloc(layout) })
                    .unwrap_or_else(|| handle_alloc_error(layout));
            start.cast().write(AtomicU32::new(1));
            start.add(VALUE_LEN_AT).cast().write(value_len as u32);
            start.add(KEY_LEN_AT).cast().write(key.len() as u16);
            ptr::copy_nonoverlapping(key.as_ptr(), start.add(PREFIX).as_ptr(), key.len());
            Some(Self { start, layout, filled: PREFIX + key.len() })
        }
    }

    #[inline]
    pub fn missing(&self) -> usize {
        self.layout.size() - self.filled
    }

    /// Takes as much as is missing, and returns the rest.
    #[inline]
    pub fn fill<'a>(&mut self, bytes: &'a [u8]) -> &'a [u8] {
        let (taken, rest) = bytes.split_at(bytes.len().min(self.missing()));
        // SAFETY: no more than is missing is written, so it lies within the allocation, which
        // `self` owns alone.
        let target = unsafe {
            slice::from_raw_parts_mut(self.start.add(self.filled).cast().as_ptr(), taken.len())
        };
        if self.layout.size() >= UNCACHED_LEN {
            copy_uncached(target, taken);
        } else {
            target.write_copy_of_slice(taken);
        }
        self.filled += taken.len();
        rest
    }

    /// `None` if any is missing.
    #[inline]
    pub fn finish(self) -> Option<Record> {
        (self.missing() == 0).then(|| Record(ManuallyDrop::new(self).start))
    }
}

impl Drop for UnfilledRecord {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: nothing else has the pointer, and `new` allocated it with this layout.
        unsafe { free(self.start, self.layout) }
    }
}

impl Record {
    /// Copies both. `None` if the key is empty, or either is too long.
    #[inline]
    pub fn new(key: &str, value: Option<&[u8]>) -> Option<Self> {
        let bytes = value.unwrap_or_default();
        let mut record = UnfilledRecord::new(key, bytes.len())?;
        record.fill(bytes);
        if value.is_none() {
            // SAFETY: the field lies within the prefix, aligned. A null takes an empty value's room.
            unsafe { record.start.add(VALUE_LEN_AT).cast().write(NULL) };
        }
        record.finish()
    }

    #[inline]
    fn count(&self) -> &AtomicU32 {
        // SAFETY: `new` put it there, and `self` keeps the allocation alive.
        unsafe { self.0.cast().as_ref() }
    }

    #[inline]
    pub fn key(&self) -> &str {
        // SAFETY: `new` wrote this length, and that many bytes of a `str` after the prefix.
        unsafe {
            let len = self.0.add(KEY_LEN_AT).cast::<u16>().read();
            str::from_utf8_unchecked(slice::from_raw_parts(self.0.add(PREFIX).as_ptr(), len.into()))
        }
    }

    /// `None` is a stored null.
    #[inline]
    pub fn value(&self) -> Option<&[u8]> {
        // SAFETY: `new` wrote this length, and that many bytes after the key.
        unsafe {
            let len = self.0.add(VALUE_LEN_AT).cast::<u32>().read();
            let start = self.0.add(PREFIX + self.key().len()).as_ptr();
            (len != NULL).then(|| slice::from_raw_parts(start, len as usize))
        }
    }

    /// Starts loading its first 128 bytes, without reading the lengths, which would wait for them.
    pub fn prefetch(&self) {
        for offset in [0, 64, 127] {
            crate::cache::prefetch(self.0.as_ptr().wrapping_add(offset));
        }
    }

    /// What it counts for against the byte limit.
    #[inline]
    pub fn weight(&self) -> u32 {
        (self.data_len() + ENTRY_OVERHEAD) as u32
    }

    /// The bytes of key and value together.
    #[inline]
    pub fn data_len(&self) -> usize {
        self.key().len() + self.as_ref().len()
    }
}

/// Its memory.
impl Record {
    pub fn address(&self) -> usize {
        self.0.addr().get()
    }

    /// How many handles share it, as of a moment ago.
    pub(super) fn holders(&self) -> usize {
        self.count().load(Relaxed) as usize
    }

    /// The same bytes, in an allocation of their own.
    pub fn reallocated(&self) -> Self {
        Self::new(self.key(), self.value()).expect("these lengths were taken before")
    }

    /// About what the allocator takes for a record of this weight.
    pub fn allocated_size(weight: u32) -> usize {
        let layout = layout(0, weight as usize - ENTRY_OVERHEAD);
        // mimalloc has four sizes to each doubling.
        let step = if is_large(layout) { 0 } else { layout.size().next_power_of_two() / 8 };
        layout.size().next_multiple_of(step.max(16))
    }
}

/// mimalloc packs small records tightly, but its size classes lose 40% on large ones of mixed sizes.
/// The system's allocator fits those exactly, and merges the gaps between them.
#[inline]
fn is_large(layout: Layout) -> bool {
    layout.size() > 1024
}

/// # Safety
/// `start` must come from [`UnfilledRecord::new`] with this layout, and must not be used again.
#[inline]
unsafe fn free(start: NonNull<u8>, layout: Layout) {
    // SAFETY: the layout picks the allocator that it picked then.
    unsafe {
        if is_large(layout) {
            System.dealloc(start.as_ptr(), layout)
        } else {
            dealloc(start.as_ptr(), layout)
        }
    }
}

#[inline]
fn layout(key_len: usize, value_len: usize) -> Layout {
    Layout::from_size_align(PREFIX + key_len + value_len, align_of::<AtomicU32>())
        .expect("both lengths are bounded")
}

impl Clone for Record {
    #[inline]
    fn clone(&self) -> Self {
        if self.count().fetch_add(1, Relaxed) > u32::MAX / 2 {
            // Wrapping would free it while in use. The server's limits keep counts far below this.
            std::process::abort();
        }
        Self(self.0)
    }
}

impl Drop for Record {
    #[inline]
    fn drop(&mut self) {
        if self.count().fetch_sub(1, Release) == 1 {
            fence(Acquire);
            let layout = layout(self.key().len(), self.as_ref().len());
            // SAFETY: this was the last handle, and the layout is the one that `new` used.
            unsafe { free(self.0, layout) }
        }
    }
}

/// The value's bytes; none for a null.
impl AsRef<[u8]> for Record {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self.value().unwrap_or_default()
    }
}

impl Borrow<str> for Record {
    #[inline]
    fn borrow(&self) -> &str {
        self.key()
    }
}

impl PartialEq for Record {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.key() == other.key()
    }
}

impl Eq for Record {}

impl Hash for Record {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.key().hash(state);
    }
}

/// Leaves the value out, so that it cannot reach a log.
impl fmt::Debug for Record {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.key().fmt(formatter)
    }
}

/// As `(String, Option<Vec<u8>>)`, so that the library can load and write the server's snapshots.
impl Serialize for Record {
    #[inline]
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (RawBytes(self.key().as_bytes()), self.value().map(RawBytes)).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Record {
    #[inline]
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (key, value) = <(&str, Option<&[u8]>)>::deserialize(deserializer)?;
        Self::new(key, value).ok_or_else(|| de::Error::custom("a key or value is out of bounds"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_null_empty_and_bytes_apart_across_clones_and_threads() {
        let longest = "k".repeat(MAX_KEY_LEN);
        for key in ["k", "ключ", &longest] {
            for value in [None, Some(&b""[..]), Some(&[0, 255, 7][..])] {
                let record = Record::new(key, value).unwrap();
                let copy = record.clone();
                let other = std::thread::spawn(move || copy.clone()).join().unwrap();
                drop(record);
                assert_eq!((other.key(), other.value()), (key, value));
            }
        }
    }

    #[test]
    fn is_filled_in_pieces_and_exists_only_once_whole() {
        let mut record = UnfilledRecord::new("key", 5).unwrap();
        assert_eq!((record.fill(b"ab"), record.fill(b"cdefg")), (&b""[..], &b"fg"[..]));
        assert_eq!(record.finish().unwrap().value(), Some(&b"abcde"[..]));
        assert!(UnfilledRecord::new("key", 5000).unwrap().finish().is_none());
    }

    #[test]
    fn a_large_value_is_whole_whatever_its_pieces() {
        let value: Vec<_> = (0..UNCACHED_LEN + 77).map(|at| (at % 251) as u8).collect();
        for piece_len in [1, 63, 64, 129, 16_384, value.len()] {
            let mut record = UnfilledRecord::new("key", value.len()).unwrap();
            value.chunks(piece_len).for_each(|piece| _ = record.fill(piece));
            assert!(record.finish().unwrap().as_ref() == value);
        }
    }

    #[test]
    fn refuses_keys_that_its_prefix_cannot_describe() {
        assert!(Record::new("", None).is_none());
        assert!(Record::new(&"k".repeat(MAX_KEY_LEN + 1), None).is_none());
    }
}
