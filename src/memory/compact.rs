//! Packing small records together.
//!
//! An allocator can return only whole pages, and the least recently used entries lie scattered over
//! all of them. Shedding alone would have to empty most of the cache to free a tenth of its memory.

use std::collections::{HashMap, HashSet};

use crate::store::{Record, RecordCache};

/// mimalloc's page for small blocks.
const REGION: usize = 64 << 10;
/// A larger record leaves a hole that has whole pages in it.
const LARGEST_MOVED: usize = 16 << 10;
/// A region up to this full is always emptied, so that the cache can grow into its holes.
const SPARSE: usize = REGION / 4 * 3;
/// One that is fuller than this is never worth it.
const DENSE: usize = REGION / 8 * 7;

/// Empties the sparsest regions, to free at least `wanted` bytes if it can. It moves about `budget`
/// bytes at most. Returns how many it moved.
pub(super) fn compact(caches: &[RecordCache], wanted: u64, budget: u64) -> u64 {
    let emptied = sparsest_regions(caches, wanted as usize, budget as usize);
    if emptied.is_empty() {
        return 0;
    }
    let is_in_the_way = |record: &Record| emptied.contains(&(record.address() / REGION));
    let mut records = Vec::new();
    for cache in caches {
        cache.raw().visit_keys(|record| {
            if is_in_the_way(record) && record.allocated_size() <= LARGEST_MOVED {
                records.push((record.clone(), cache));
            }
        });
    }
    // So that one region after another comes free, and the copies need little memory of their own.
    records.sort_unstable_by_key(|(record, _)| record.address());

    let moved = records.iter().map(|(record, _)| record.allocated_size() as u64).sum();

    // A copy may land in a region that is being emptied. It is kept there, so that the next cannot.
    let mut plugs = Vec::new();
    for (old, cache) in records {
        let mut new = old.reallocated();
        while is_in_the_way(&new) {
            plugs.push(std::mem::replace(&mut new, old.reallocated()));
        }
        cache.raw().exchange_key(new, |held| held.address() == old.address());
    }
    moved
}

fn sparsest_regions(caches: &[RecordCache], wanted: usize, budget: usize) -> HashSet<usize> {
    let mut used = HashMap::<usize, usize, foldhash::fast::RandomState>::default();
    for cache in caches {
        cache.raw().visit_keys(|record| {
            if let size @ ..=LARGEST_MOVED = record.allocated_size() {
                *used.entry(record.address() / REGION).or_default() += size;
            }
        });
    }
    let mut sparse: Vec<_> = used.into_iter().filter(|it| it.1 <= DENSE).collect();
    sparse.sort_unstable_by_key(|&(_, used)| used);
    let (mut freed, mut moved) = (0, 0);
    let is_needed = |&(_, used): &(usize, usize)| {
        let is_needed = (used <= SPARSE || freed < wanted) && moved < budget;
        (freed, moved) = (freed + REGION - used, moved + used);
        is_needed
    };
    sparse.into_iter().take_while(is_needed).map(|(region, _)| region).collect()
}
