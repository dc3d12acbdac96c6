//! What the cache allocates. One test, because the allocator's counts are the whole process's.

use peak_alloc::PeakAlloc;
use warmcache::{Cache, Policy, SnapshotError};

#[global_allocator]
static HEAP: PeakAlloc = PeakAlloc;

#[test]
fn memory_follows_the_entries_and_not_the_limits_or_a_damaged_file() {
    for policy in [Policy::Lru, Policy::TinyLfu] {
        let start = HEAP.current_usage();
        let used = || HEAP.current_usage().saturating_sub(start);
        let small = Cache::builder().max_capacity(8).policy(policy).build().unwrap();
        (0..1000u64).for_each(|key| _ = (small.put(key % 50, key), small.get(&(key % 7))));
        assert!(used() < 4000, "a small cache is small: {}", used());
        drop(small);

        let cache = Cache::builder().max_capacity(1 << 40).policy(policy).build().unwrap();
        cache.put(0u64, 0u64);
        assert!(used() < 4000, "capacity reserves nothing: {}", used());

        let fill = || (0..200_000).for_each(|key| _ = cache.put(key, key));
        fill();
        let full = used();
        cache.clear();
        assert!(used() < full / 20, "{} of {full} after a clear", used());
        fill();
        cache.set_max_capacity(2000).unwrap();
        assert!(used() < full / 20, "{} of {full} after a shrink", used());
    }

    let golden = include_bytes!("golden/snapshot-v1.wcs");
    HEAP.reset_peak_usage();
    let start = HEAP.current_usage();
    for at in 0..golden.len() {
        let mut file = golden.to_vec();
        file[at] ^= 0xff;
        for damaged in [&file[..], &golden[..at]] {
            let error = Cache::<String, Option<Vec<u8>>>::load_from_reader(damaged).unwrap_err();
            assert!(matches!(error, SnapshotError::Damaged { .. }), "at {at}: {error}");
        }
    }
    assert!(HEAP.peak_usage() - start < 1 << 20);
}
