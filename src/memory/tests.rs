//! The guard's decisions, on a made-up process. Revising a listing, and packing records, change
//! nothing that a caller can see. tests/server/memory.rs has a real process.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::caches::Caches;
use super::compact::compact;
use super::{Budgets, Demands, MemoryGuard, Process, Usage};
use crate::budget::Budget;
use crate::cache::{Moment, Unallocated};
use crate::store::test_support::*;
use crate::store::*;

const MIB: u64 = 1 << 20;
const DEMANDS: Demands = Demands {
    max_bytes_in_flight: 1 << 30,
    max_value_size: 16 * MIB,
    connections: None,
    has_files_in_memory: false,
    is_in_cluster: false,
};

/// Its entries take a fifth more than they weigh.
struct Simulated {
    cache: RecordCache,
    available: AtomicU64,
    others: AtomicU64,
    measurements: AtomicU64,
    trims: AtomicU64,
}

impl Process for Arc<Simulated> {
    fn usage(&self) -> Usage {
        let resident = 12 * MIB + self.cache.weight() / 5 * 6 + self.others.load(Relaxed);
        self.measurements.fetch_add(1, Relaxed);
        Usage { limit: 8 << 30, available: self.available.load(Relaxed), resident }
    }

    fn trim(&self) {
        self.trims.fetch_add(1, Relaxed);
    }
}

struct Guarded {
    store: Store,
    process: Arc<Simulated>,
    guard: MemoryGuard,
}

impl Guarded {
    fn new(available: u64, demands: Demands) -> Self {
        let (store, others) = (store(JournalMode::Off), 0.into());
        let cache = store.dataset().cache.clone();
        let process = Arc::new(Simulated {
            cache,
            available: available.into(),
            others,
            measurements: 0.into(),
            trims: 0.into(),
        });
        let guard = MemoryGuard::new(Box::new(process.clone()), Budgets::new(demands).into());
        Self { store, process, guard }
    }

    fn write(&self, prefix: &str, bytes: u64) -> &Self {
        let value = "1".repeat(100_000);
        for key in 0..bytes / 100_000 {
            let ops = [put(&format!("{prefix}{key}"), &value)];
            if self.guard.admit(&ops).is_err() {
                self.adjust();
            }
            assert!(self.store.run(ops));
            let Usage { resident, available, .. } = self.process.usage();
            assert!(resident <= available, "{resident}");
        }
        self
    }

    /// Returns how many entries are left.
    fn adjust(&self) -> usize {
        self.guard.adjust(&Caches::alone(&self.process.cache));
        self.process.cache.len()
    }
}

#[test]
fn holders_that_spend_their_whole_budgets_fit_the_limit_and_cost_no_entry() {
    let full = Guarded::new(64 * MIB, DEMANDS);
    let (entries, budgets) = (full.write("a", 64 * MIB).adjust(), &full.guard.budgets);
    let all = budgets.refusing().chain([&budgets.requests, &budgets.replies]);
    let charges: Vec<_> = all.map(|budget| budget.charge(budget.limit())).collect();
    full.process.others.store(budgets.charged(), Relaxed);
    assert_eq!(full.write("b", 10 * MIB).adjust(), entries);
    // Memory that is charged and not yet used is no room for more entries either.
    full.process.others.store(0, Relaxed);
    assert_eq!(full.write("c", 10 * MIB).adjust(), entries);
    drop(charges);
    assert!(entries > 100 && full.guard.shed_entries() == 0, "{entries}");
}

#[test]
fn the_buffers_of_a_move_cost_none_of_the_entries_that_it_brings() {
    let fitting = Guarded::new(200 * MIB, DEMANDS).write("a", 200 * MIB).adjust();
    let taker = Guarded::new(200 * MIB, DEMANDS);
    let moving = taker.guard.expect_slots();
    taker.process.others.store(3 * MIB, Relaxed);
    let taken = taker.write("a", 200 * MIB).adjust();
    taker.process.others.store(0, Relaxed);
    drop(moving);
    assert!(taken >= fitting, "{taken} of {fitting}");
    assert_eq!(taker.write("b", 10 * MIB).adjust(), taken);
}

#[test]
fn with_no_write_only_a_lower_limit_sheds_and_it_takes_the_oldest() {
    let full = Guarded::new(200 * MIB, DEMANDS);
    let entries = full.write("a", 200 * MIB).adjust();
    full.process.others.store(100 * MIB, Relaxed);
    assert_eq!(full.adjust(), entries);
    full.process.others.store(0, Relaxed);
    full.process.available.store(150 * MIB, Relaxed);
    let left = full.adjust();
    assert!(left < entries && left > entries / 2, "{left} of {entries}");
    assert_eq!(full.guard.shed_entries(), (entries - left) as u64);
    let newest = 200 * MIB as usize / 100_000 - 1;
    assert!(
        (0..left).all(|age| full.store.dataset().peek(&format!("a{}", newest - age)).is_some())
    );
}

#[test]
fn writes_that_ended_in_a_tolerated_shortage_let_no_later_holder_shed() {
    let full = Guarded::new(200 * MIB, DEMANDS);
    let entries = full.write("a", 200 * MIB).adjust();
    let room = full.guard.measure(full.process.cache.raw().listing_size(), 0).1;
    full.process.others.store((room.left + room.band / 8) as u64, Relaxed);
    assert_eq!(full.write("b", 10 * MIB).adjust(), entries);
    assert_eq!(full.adjust(), entries);
    full.process.others.fetch_add(10 * MIB, Relaxed);
    assert_eq!(full.adjust(), entries);
}

#[test]
fn a_write_sheds_for_its_own_memory_alone_until_a_lasting_shortage_is_made_up() {
    let full = Guarded::new(200 * MIB, DEMANDS);
    let entries = full.write("a", 200 * MIB).adjust();
    full.process.others.store(20 * MIB, Relaxed);
    assert_eq!(full.write("b", 100_000).adjust(), entries - 2);
    let left = full.write("c", 20 * MIB).adjust();
    assert!((12 * MIB..20 * MIB).contains(&((entries - left) as u64 * 120_000)), "{left}");
    assert_eq!(full.write("d", 20 * MIB).adjust(), left);
}

#[test]
fn the_budgets_follow_what_is_available_and_leave_most_of_it() {
    let budgets = Budgets::new(DEMANDS);
    for (limit, most_reserved) in [(128 * MIB, 0.46), (1 << 30, 0.26), (64 << 30, 0.12)] {
        let reserved = budgets.follow(limit, 0) as f64 / limit as f64;
        assert!(reserved < most_reserved, "{reserved} of {limit}");
        assert!(budgets.replies.limit() > 16 * MIB);
    }
    assert_eq!(budgets.store.files.limit(), Budget::UNLIMITED);
    let crowded = Guarded::new(130 * MIB, DEMANDS);
    assert_eq!(crowded.write("a", 30 * MIB).adjust() as u64, 30 * MIB / 100_000);
}

#[test]
fn the_first_large_request_is_let_in_only_once_the_entries_have_left_its_room() {
    let full = Guarded::new(128 * MIB, DEMANDS);
    let (entries, budgets) = (full.write("a", 128 * MIB).adjust() as u64, &full.guard.budgets);
    budgets.is_large_request_due.store(true, Relaxed);
    full.guard.spare_bytes();
    assert!(budgets.requests.limit() < 4 * MIB);
    let left = full.adjust() as u64;
    assert!((8 * MIB..14 * MIB).contains(&((entries - left) * 100_000)), "{left} of {entries}");
    assert!(full.adjust() as u64 == left && budgets.requests.limit() > 16 * MIB);
}

#[test]
fn files_in_memory_have_room_for_two_snapshots() {
    let full = Guarded::new(200 * MIB, Demands { has_files_in_memory: true, ..DEMANDS });
    full.write("a", 100 * MIB).adjust();
    let (weight, files) = (full.process.cache.weight(), full.guard.budgets.store.files.limit());
    assert!(weight > 25 * MIB && 2 * weight < files, "{weight} and {files}");
    assert!(full.process.usage().resident + files < 200 * MIB);
}

#[test]
fn a_revised_copy_drops_what_is_gone_and_gives_a_new_value_its_own_deadline() {
    let (store, copies) = (store(JournalMode::Off), Listings::default());
    assert!(store.run(["a", "b", "c", "d", "e"].map(|key| put(key, "old"))));
    assert!(store.run(["a", "b", "d"].map(|key| set_ttl(key, 60))));
    let cache = &store.dataset().cache;
    let both = [(); 2].map(|()| {
        copies.add(cache, Default::default(), || cache.raw().list(|it, ()| Some(it.clone())))
    });
    assert!(store.run([remove("d"), put("b", "new"), put("c", "new"), set_ttl("c", 60)]));
    copies.release_removed();
    for copy in both {
        let entries = copy.map(|it| {
            let value = String::from_utf8_lossy(it.data.as_ref());
            let timed = if it.expiry.deadline == Moment::NEVER { "" } else { "~" };
            format!("{}={value}{timed}", it.data.key())
        });
        assert_eq!(entries.collect::<Vec<_>>(), ["e=old", "c=new~", "b=new", "a=old~"]);
    }
    assert_eq!(copies.count(), 0);
}

/// Leaves every fourth of many small entries.
fn thin_out(store: &Store) {
    let keys = || (0..20_000).map(|number: u32| (number, number.to_string()));
    assert!(store.run(keys().map(|(_, key)| put(&key, &key.repeat(20)))));
    let thin_out =
        |(it, key): (u32, String)| if it % 4 == 0 { set_ttl(&key, 60) } else { remove(&key) };
    assert!(store.run(keys().map(thin_out)));
}

fn regions(store: &Store) -> usize {
    let entries = store.dataset().list(Default::default(), &Default::default());
    entries.map(|it| it.data.address() >> 16).collect::<std::collections::HashSet<_>>().len()
}

#[test]
fn packing_keeps_every_value_deadline_and_place() {
    let store = store(JournalMode::Off);
    thin_out(&store);
    let (dataset, scattered) = (store.dataset(), regions(&store));
    let (before, fingerprint) = (store.contents(), dataset.cache.raw().fingerprint());
    assert!(compact(std::slice::from_ref(&dataset.cache), u64::MAX, u64::MAX) > 0);
    assert!(regions(&store) < scattered, "{} of {scattered}", regions(&store));
    assert!(store.contents() == before && dataset.cache.raw().fingerprint() == fingerprint);
}

#[test]
fn holes_are_closed_once_a_listing_has_ended_and_in_few_passes() {
    let Guarded { store, process, guard } = Guarded::new(128 * MIB, DEMANDS);
    let (stores, cache) = ([Arc::new(store)], &process.cache);
    thin_out(&stores[0]);
    let scattered = regions(&stores[0]);
    let list = || cache.raw().list(|it, ()| Some(it.clone()));
    let listing = guard.listings.add(cache, Default::default(), list);
    std::thread::scope(|scope| {
        scope.spawn(|| guard.close_holes(&stores));
        // Only so that it most likely meets the listing.
        std::thread::sleep(std::time::Duration::from_millis(50));
        drop(listing);
    });
    assert!(regions(&stores[0]) < scattered, "{} of {scattered}", regions(&stores[0]));
    assert_eq!(process.trims.load(Relaxed), 1);
}

#[test]
fn a_cleared_cache_that_is_being_restored_is_shed_before_a_small_one_beside_it() {
    /// Runs a shedding when it has been read to its end.
    struct Source<'a>(&'a [u8], &'a [Arc<Store>; 2]);
    impl std::io::Read for Source<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            if self.0.is_empty() {
                Caches::of(self.1).shed_to(0);
            }
            self.0.read(buffer)
        }
    }
    let stores = [(); 2].map(|()| Arc::new(store(JournalMode::Off)));
    let [large, small] = &stores;
    large.run((0..1000).map(|key| put(&key.to_string(), "1")));
    let mut file = Vec::new();
    large.dataset().export_snapshot(Default::default(), &mut file).unwrap();
    large.clear(&KeyFilter::default(), &Caller::default()).unwrap();
    stores.iter().for_each(|it| _ = it.run((0..20).map(|key| put(&key.to_string(), "1"))));
    let (old, caller) = (large.dataset().cache.clone(), Caller::default());
    large.restore_from(Source(&file, &stores), &caller).unwrap();
    assert_eq!((old.stats().evictions, small.dataset().len()), (20, 20));
    assert_eq!(large.incoming_weight(), 0);
}

#[test]
fn a_restore_is_not_refused_for_memory_that_a_running_adjustment_holds() {
    let Guarded { process, guard, .. } = Guarded::new(128 * MIB, DEMANDS);
    let (guard, load) = (Arc::new(guard), Unallocated { bytes: 0, listing_bytes: 0 });
    let mut check = guard.clone().check_for_restore(&process.cache);
    std::thread::scope(|scope| {
        let checked = guard.between_adjustments(|| {
            process.others.store(100 * MIB, Relaxed);
            let before = process.measurements.load(Relaxed);
            let checked = scope.spawn(|| check(load, 1000));
            // It measures as things are, and then tidied.
            while process.measurements.load(Relaxed) < before + 2 && !checked.is_finished() {
                std::thread::yield_now();
            }
            process.others.store(0, Relaxed);
            checked
        });
        assert!(checked.join().unwrap().is_ok());
    });
}
