//! The entries that a restore has loaded and not yet swapped in. The memory limit counts them as
//! their cache's, or it would take their room from the other caches.

use std::cell::Cell;
use std::io::{self, Read};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::record::ENTRY_OVERHEAD;

/// About their weight.
#[derive(Default)]
pub(crate) struct Incoming(AtomicU64);

impl Incoming {
    pub fn weight(&self) -> u64 {
        self.0.load(Relaxed)
    }

    pub fn begin(&self) -> IncomingLoad<'_> {
        IncomingLoad { total: self, bytes: 0.into(), entries: 0.into(), weight: 0.into() }
    }
}

/// One restore's part of that, until it is dropped.
pub(crate) struct IncomingLoad<'a> {
    total: &'a Incoming,
    bytes: Cell<u64>,
    /// As the file's header says.
    pub entries: Cell<u64>,
    weight: Cell<u64>,
}

impl IncomingLoad<'_> {
    pub fn counting<R: Read>(&self, source: R) -> impl Read {
        Counting(source, self)
    }

    fn add(&self, read: u64) {
        self.bytes.set(self.bytes.get() + read);
        // No entry is shorter than four bytes, so a wrong header cannot claim much.
        let entries = self.entries.get().min(self.bytes.get() / 4);
        let weight = self.bytes.get() + entries * ENTRY_OVERHEAD as u64;
        self.total.0.fetch_add(weight - self.weight.replace(weight), Relaxed);
    }
}

impl Drop for IncomingLoad<'_> {
    fn drop(&mut self) {
        self.total.0.fetch_sub(self.weight.get(), Relaxed);
    }
}

struct Counting<'a, R>(R, &'a IncomingLoad<'a>);

impl<R: Read> Read for Counting<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&read| self.1.add(read as u64))
    }
}
