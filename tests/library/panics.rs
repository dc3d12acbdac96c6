//! A panic at any call into users' code leaves the cache whole.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::panic::{catch_unwind, resume_unwind};

use warmcache::{Cache, Policy};

thread_local! {
    /// How many more calls succeed.
    static FUSE: Cell<Option<u32>> = const { Cell::new(None) };
}

fn burn() {
    let left = FUSE.get();
    FUSE.set(left.and_then(|left| left.checked_sub(1)));
    if left == Some(0) {
        resume_unwind(Box::new("the fuse"));
    }
}

#[derive(Debug, Eq)]
struct Touchy(u32);

impl PartialEq for Touchy {
    fn eq(&self, other: &Self) -> bool {
        burn();
        self.0 == other.0
    }
}

impl Hash for Touchy {
    fn hash<H: Hasher>(&self, state: &mut H) {
        burn();
        self.0.hash(state);
    }
}

impl Clone for Touchy {
    fn clone(&self) -> Self {
        burn();
        Self(self.0)
    }
}

impl Drop for Touchy {
    fn drop(&mut self) {
        burn();
    }
}

fn exercise(cache: &Cache<Touchy, Touchy>) {
    for key in 0..8 {
        cache.put(Touchy(key % 6), Touchy(key));
        cache.get(&Touchy(key / 2));
    }
    cache.get_or_insert_with(Touchy(9), || Touchy(1));
    let _ = cache.compute(Touchy(9), |value| value.cloned());
    cache.entry_iter().for_each(drop);
    cache.remove(&Touchy(9));
    cache.clear_where(|key, _| *key == Touchy(1));
    cache.put(Touchy(7), Touchy(1));
    cache.set_max_capacity(1).unwrap();
    cache.set_max_capacity(4).unwrap();
    cache.clear();
}

#[test]
fn the_cache_is_usable_after_a_panic_at_any_point() {
    for policy in [Policy::Lru, Policy::TinyLfu] {
        for fuse in 0.. {
            let cache = Cache::builder()
                .policy(policy)
                .max_capacity(4)
                .max_weight(20)
                .weigher(|_, value: &Touchy| (burn(), value.0).1)
                .removal_listener(|_, _, _| burn())
                .build()
                .unwrap();
            FUSE.set(Some(fuse));
            if let Err(panic) = catch_unwind(|| exercise(&cache)) {
                assert_eq!(panic.downcast_ref(), Some(&"the fuse"), "fuse {fuse}");
            }
            if FUSE.take().is_some() {
                assert!(fuse > 100, "the exercise reaches users' code often");
                break;
            }
            let entries: Vec<_> = cache.entry_iter().map(Result::unwrap).collect();
            assert_eq!(entries.len(), cache.len(), "fuse {fuse}");
            assert!(cache.len() <= cache.max_capacity(), "fuse {fuse}");
            assert_eq!(
                entries.iter().map(|entry| u64::from(entry.1.0)).sum::<u64>(),
                cache.weight()
            );
            assert!(entries.iter().all(|(key, value)| cache.get(key).as_ref() == Some(value)));
            exercise(&cache);
            assert!(cache.is_empty());
        }
    }
}

#[test]
fn a_panicking_drop_cuts_no_removal_short_and_repeats_no_report() {
    type Removal = fn(&Cache<u32, Touchy>);
    let removals: [(Removal, usize); 2] =
        [(|it| it.clear(), 0), (|it| _ = it.set_max_capacity(10), 10)];
    for (remove, left) in removals {
        let (report, reports) = std::sync::mpsc::channel();
        let listener = move |&key: &u32, _: &Touchy, _| report.send(key).unwrap();
        let cache = Cache::builder().max_capacity(1000).removal_listener(listener).build().unwrap();
        (0..1000).for_each(|key| _ = cache.put(key, Touchy(key)));
        FUSE.set(Some(0));
        let _ = catch_unwind(|| remove(&cache));
        assert_eq!(
            (FUSE.get(), cache.len(), reports.try_iter().count()),
            (None, left, 1000 - left)
        );
    }
}
