//! A key and its value in one reference-counted allocation, behind one pointer.
//!
//! An `Arc<str>` and an `Arc<[u8]>` would take 64 bytes an
//! entry in counts and fat pointers, and two allocations; this takes 18 and one. With 16-byte keys
//! and 100-byte values, that is the difference between beating memcached's memory use and not.
//!
//! A record with tags has a [`Trailer`] and their bytes after its value, and a bit of its count says
//! so. One without pays nothing for them.
//!
//! Safety: the pointer always comes from [`UnfilledRecord::finish`], once all of its
//! `PREFIX + key + value` bytes are initialized. Only a sole holder adds the trailer. After that
//! only atomics change, and the count is managed as `Arc` manages its own. The key's bytes were
//! copied from a `str`.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System, alloc, dealloc, handle_alloc_error, realloc};
use std::borrow::Borrow;
use std::hash::{Hash, Hasher, RandomState};
use std::mem::ManuallyDrop;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, fence};
use std::{fmt, slice, str};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::bulk_copy::copy_uncached;
use crate::cache::{Cache, ClockReading, Moment};
use crate::persist::RawBytes;
use crate::persist::journal::Change;
use crate::persist::snapshot::SnapshotEntry;
use crate::persist::tags::Tags;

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
/// What a tag counts for beside its bytes: its place in the index, and its share of the trailer.
pub(crate) const TAG_OVERHEAD: usize = 48;
/// In the count: the bit for a trailer, and what each handle adds.
const HAS_TAGS: u32 = 1;
const HOLDER: u32 = 2;

struct Trailer {
    /// In two halves, since records are aligned to four bytes. Zero until it is stored.
    number: [AtomicU32; 2],
    tags_len: u16,
    tag_count: u16,
}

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
        let layout = layout(PREFIX + key.len() + value_len);
        // SAFETY: the layout is not empty, and each write lies within it, suitably aligned.
        unsafe {
            let start = allocate(layout);
            start.cast().write(AtomicU32::new(HOLDER));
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
        // The tags' bytes have one for each one's length.
        let of_tags =
            |it: &Trailer| it.tags_len as usize + it.tag_count as usize * (TAG_OVERHEAD - 1);
        (self.data_len() + ENTRY_OVERHEAD + self.trailer().map_or(0, of_tags)) as u32
    }

    /// The bytes of key and value together.
    #[inline]
    pub fn data_len(&self) -> usize {
        self.key().len() + self.as_ref().len()
    }
}

/// Its tags.
impl Record {
    #[inline]
    pub fn has_tags(&self) -> bool {
        self.count().load(Relaxed) & HAS_TAGS != 0
    }

    #[inline]
    fn trailer(&self) -> Option<&Trailer> {
        // SAFETY: `with_tags` wrote it there before it set the bit.
        self.has_tags().then(|| unsafe { self.0.add(self.trailer_at()).cast().as_ref() })
    }

    fn trailer_at(&self) -> usize {
        (PREFIX + self.data_len()).next_multiple_of(align_of::<Trailer>())
    }

    #[inline]
    pub fn tags(&self) -> Tags<'_> {
        let Some(trailer) = self.trailer() else { return Tags::default() };
        // SAFETY: `with_tags` wrote that many bytes after the trailer.
        unsafe {
            let start = self.0.add(self.trailer_at() + size_of::<Trailer>());
            Tags(slice::from_raw_parts(start.as_ptr(), trailer.tags_len.into()))
        }
    }

    /// For a record that has none. A large value is not copied, unless the record is shared.
    pub fn with_tags(self, tags: Tags<'_>) -> Self {
        if tags.is_empty() {
            return self;
        }
        let is_alone = self.count().load(Acquire) == HOLDER;
        let record = ManuallyDrop::new(if is_alone { self } else { self.copy_without_tags() });
        let (old, trailer_at) = (record.layout(), record.trailer_at());
        let tags_at = trailer_at + size_of::<Trailer>();
        let new = layout(tags_at + tags.0.len());
        let tags_len = u16::try_from(tags.0.len()).expect("tags are bounded");
        let trailer =
            Trailer { number: Default::default(), tags_len, tag_count: tags.iter().count() as u16 };
        // SAFETY: nothing else has the pointer, `old` is its layout, and each write lies within the
        // grown allocation, suitably aligned.
        unsafe {
            let start = grow(record.0, old, new);
            start.add(trailer_at).cast().write(trailer);
            ptr::copy_nonoverlapping(tags.0.as_ptr(), start.add(tags_at).as_ptr(), tags.0.len());
            start.cast().write(AtomicU32::new(HOLDER | HAS_TAGS));
            Self(start)
        }
    }

    pub(super) fn copy_without_tags(&self) -> Self {
        Self::new(self.key(), self.value()).expect("these lengths were taken before")
    }

    /// Tells when a tagged record was stored, among the others.
    pub(super) fn number(&self) -> u64 {
        let halves = |it: &Trailer| it.number.each_ref().map(|half| u64::from(half.load(Relaxed)));
        self.trailer().map(halves).map_or(0, |[high, low]| high << 32 | low)
    }

    /// It is copied if it has been stored before.
    pub(super) fn numbered(self, number: u64) -> Self {
        let record = if self.number() == 0 { self } else { self.reallocated() };
        record.set_number(number);
        record
    }

    fn set_number(&self, number: u64) {
        if let Some(Trailer { number: [high, low], .. }) = self.trailer() {
            high.store((number >> 32) as u32, Relaxed);
            low.store(number as u32, Relaxed);
        }
    }
}

impl Record {
    /// As the journal and the change log have it. With `keeps_place`, it is a TTL change.
    #[inline]
    pub fn put_change(&self, deadline: Moment, keeps_place: bool, now: ClockReading) -> Change<'_> {
        let (key, value, expires_at) =
            (self.key(), self.value(), now.to_wall(deadline).map(|it| it.0));
        match self.tags().0 {
            [] if keeps_place => Change::SetTtl { key, value, expires_at },
            [] => Change::Put { key, value, expires_at },
            tags => Change::Tagged { key, value, expires_at, tags, keeps_place },
        }
    }
}

impl SnapshotEntry<Record, ()> {
    /// A snapshot has them beside the key and the value.
    #[inline]
    pub(crate) fn with_own_tags(self) -> Self {
        Self { tags: self.key.tags().to_list(), ..self }
    }
}

/// Its memory.
impl Record {
    pub fn address(&self) -> usize {
        self.0.addr().get()
    }

    /// How many handles share it, as of a moment ago.
    pub(super) fn holders(&self) -> usize {
        (self.count().load(Relaxed) / HOLDER) as usize
    }

    /// The same bytes, in an allocation of their own.
    pub fn reallocated(&self) -> Self {
        let copy = self.copy_without_tags().with_tags(self.tags());
        copy.set_number(self.number());
        copy
    }

    /// About what the allocator takes for it.
    pub fn allocated_size(&self) -> usize {
        let layout = self.layout();
        // mimalloc has four sizes to each doubling.
        let step = if is_large(layout) { 0 } else { layout.size().next_power_of_two() / 8 };
        layout.size().next_multiple_of(step.max(16))
    }

    #[inline]
    fn layout(&self) -> Layout {
        match self.trailer() {
            None => layout(PREFIX + self.data_len()),
            Some(it) => layout(self.trailer_at() + size_of::<Trailer>() + usize::from(it.tags_len)),
        }
    }
}

/// mimalloc packs small records tightly, but its size classes lose 40% on large ones of mixed sizes.
/// The system's allocator fits those exactly, and merges the gaps between them.
#[inline]
fn is_large(layout: Layout) -> bool {
    layout.size() > 1024
}

/// # Safety
/// The layout must not be empty.
#[inline]
unsafe fn allocate(layout: Layout) -> NonNull<u8> {
    // SAFETY: the caller's promise.
    let start = unsafe { if is_large(layout) { System.alloc(layout) } else { alloc(layout) } };
    NonNull::new(start).unwrap_or_else(|| handle_alloc_error(layout))
}

/// # Safety
/// As for [`free`] with `old`. `new` must be larger, with the same alignment.
unsafe fn grow(start: NonNull<u8>, old: Layout, new: Layout) -> NonNull<u8> {
    // SAFETY: each layout picks the allocator that `free` will pick for it.
    let grown = unsafe {
        match (is_large(old), is_large(new)) {
            (true, _) => System.realloc(start.as_ptr(), old, new.size()),
            (false, false) => realloc(start.as_ptr(), old, new.size()),
            (false, true) => {
                let grown = allocate(new);
                grown.copy_from_nonoverlapping(start, old.size());
                free(start, old);
                grown.as_ptr()
            }
        }
    };
    NonNull::new(grown).unwrap_or_else(|| handle_alloc_error(new))
}

/// # Safety
/// `start` must come from [`allocate`] or [`grow`] with this layout, and must not be used again.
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
fn layout(size: usize) -> Layout {
    Layout::from_size_align(size, align_of::<Trailer>()).expect("all its lengths are bounded")
}

impl Clone for Record {
    #[inline]
    fn clone(&self) -> Self {
        if self.count().fetch_add(HOLDER, Relaxed) > u32::MAX / 2 {
            // Wrapping would free it while in use. The server's limits keep counts far below this.
            std::process::abort();
        }
        Self(self.0)
    }
}

impl Drop for Record {
    #[inline]
    fn drop(&mut self) {
        if self.count().fetch_sub(HOLDER, Release) < 2 * HOLDER {
            fence(Acquire);
            // SAFETY: this was the last handle, and the layout is the one that it was made with.
            unsafe { free(self.0, self.layout()) }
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
    fn takes_tags_at_any_size_and_leaves_other_holders_without() {
        let list = crate::persist::tags::TagList::new(&["a", &"b".repeat(256)]).unwrap().unwrap();
        let values = [0, 1, 2, 3, 900, 1100, 1 << 20].map(|len| Some(vec![7; len]));
        for (value, is_shared) in
            values.iter().chain([&None]).flat_map(|it| [(it, false), (it, true)])
        {
            let plain = Record::new("key", value.as_deref()).unwrap();
            let (weight, other) = (plain.weight(), is_shared.then(|| plain.clone()));
            let tagged = plain.with_tags(list.tags()).numbered(1 << 40 | 5);
            for it in [tagged.reallocated(), tagged.clone()] {
                assert_eq!(
                    (it.key(), it.value(), it.tags()),
                    ("key", value.as_deref(), list.tags())
                );
                assert_eq!((it.weight() - weight, it.number()), (257 + 2 * 48, 1 << 40 | 5));
            }
            assert_eq!((tagged.clone().numbered(9).number(), tagged.number()), (9, 1 << 40 | 5));
            assert!(other.is_none_or(|it| !it.has_tags() && it.value() == value.as_deref()));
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
