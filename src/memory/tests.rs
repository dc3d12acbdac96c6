//! Revising a copy, and packing records, change nothing that a caller can see. tests/server/memory.rs
//! has the limit itself.

use super::compact::compact;
use crate::cache::Moment;
use crate::store::test_support::*;
use crate::store::*;

#[test]
fn a_revised_copy_drops_what_is_gone_and_gives_a_new_value_its_own_deadline() {
    let (store, copies) = (store(JournalMode::Off), Copies::default());
    assert!(store.run(["a", "b", "c", "d", "e"].map(|key| put(key, "old"))));
    assert!(store.run(["a", "b", "d"].map(|key| set_ttl(key, 60))));
    let cache = &store.dataset().cache;
    let both = [(); 2].map(|()| copies.add(cache, || cache.raw().list(|it, ()| Some(it.clone()))));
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

#[test]
fn packing_keeps_every_value_deadline_and_place() {
    let store = store(JournalMode::Off);
    let keys = || (0..20_000).map(|number: u32| (number, number.to_string()));
    assert!(store.run(keys().map(|(_, key)| put(&key, &key.repeat(20)))));
    let thin_out =
        |(it, key): (u32, String)| if it % 4 == 0 { set_ttl(&key, 60) } else { remove(&key) };
    assert!(store.run(keys().map(thin_out)));
    let dataset = store.dataset();
    let (before, fingerprint) = (store.contents(), dataset.cache.raw().fingerprint());
    let regions = || {
        let regions = dataset.list("").map(|it| it.data.address() >> 16);
        regions.collect::<std::collections::HashSet<_>>().len()
    };
    let scattered = regions();
    assert!(compact(&dataset.cache, u64::MAX, u64::MAX));
    assert!(regions() < scattered, "{} of {scattered}", regions());
    assert!(store.contents() == before && dataset.cache.raw().fingerprint() == fingerprint);
}
