//! The snapshot format: damage, versions, and loading under other settings.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use warmcache::{Cache, Clock, Encoding, Policy, SnapshotError};

type Bytes = Cache<String, Option<Vec<u8>>>;

/// Format versions 1 to 4, never rewritten: every later release must open them.
const GOLDEN: &[u8] = include_bytes!("../golden/snapshot-v1.wcs");
const GOLDEN_WITH_ROUNDS: &[u8] = include_bytes!("../golden/snapshot-v2.wcs");
const GOLDEN_WITH_SHAPE: &[u8] = include_bytes!("../golden/snapshot-v3.wcs");
const GOLDEN_WITH_READS: &[u8] = include_bytes!("../golden/snapshot-v4.wcs");
const GOLDEN_WITH_TAGS: &[u8] = include_bytes!("../golden/snapshot-v5.wcs");
const GOLDEN_MESSAGE_PACK: &[u8] = include_bytes!("../golden/snapshot-v3-messagepack.wcs");

pub fn saved<K: Clone + Serialize, V: Clone + Serialize>(cache: &Cache<K, V>) -> Vec<u8> {
    let mut file = Vec::new();
    cache.save_to_writer(&mut file).unwrap();
    file
}

#[test]
fn the_golden_file_opens_whole() {
    let cache = Bytes::builder().weigher(|_, _| 1).load_from_reader(GOLDEN).unwrap();
    let entries: Vec<_> = cache.entry_iter().map(Result::unwrap).collect();
    let expected = [
        ("text".into(), Some(b"hello".to_vec())),
        ("timed".into(), Some(vec![7; 300])),
        ("ключ".into(), Some(vec![0, 255])),
        ("empty".into(), Some(vec![])),
        ("null".into(), None),
    ];
    assert_eq!(entries, expected);
    assert_eq!(
        (cache.max_capacity(), cache.max_weight(), cache.policy()),
        (10, Some(4096), Policy::TinyLfu)
    );
    assert!(cache.ttl("timed").is_some() && cache.ttl("text").is_none());

    let unweighed = Bytes::load_from_reader(GOLDEN).unwrap();
    assert_eq!((unweighed.len(), unweighed.max_weight()), (5, None));
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Tree {
    Bare,
    Leaf(i16),
    Pair(f32, char),
    Branch { children: Vec<Tree>, notes: BTreeMap<u8, Option<bool>> },
}

#[test]
fn the_golden_files_of_each_encoding_open_whole_and_are_still_what_a_save_writes() {
    const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);
    let children = vec![Tree::Bare, Tree::Leaf(-300), Tree::Pair(0.5, 'ж')];
    let tree = Tree::Branch { children, notes: [(1, Some(true)), (2, None)].into() };
    let expected = [("timed".to_string(), tree), ("plain".into(), Tree::Bare)];
    for (golden, encoding) in
        [(GOLDEN_WITH_SHAPE, Encoding::Bincode), (GOLDEN_MESSAGE_PACK, Encoding::MessagePack)]
    {
        let builder = Cache::builder().clock(Clock::manual()).expire_after_idle(2 * CENTURY);
        let cache: Cache<String, Tree> = builder.load_from_reader(golden).unwrap();
        assert!(cache.entry_iter().map(Result::unwrap).eq(expected.clone()), "{encoding:?}");
        assert_eq!((cache.max_capacity(), cache.policy()), (10, Policy::TinyLfu));
        assert!(cache.ttl("timed").is_some_and(|ttl| ttl < CENTURY));

        // On a clock that stands still, only the creation time and the checksums over it may differ.
        let again = saved(&cache);
        assert_eq!((&again[..24], &again[40..]), (&golden[..24], &golden[40..]));
    }
}

#[test]
fn the_golden_files_with_rounds_open_as_those_leave_them() {
    for golden in [GOLDEN_WITH_ROUNDS, GOLDEN_WITH_READS] {
        let cache = Bytes::load_from_reader(golden).unwrap();
        assert_eq!(cache.keys_snapshot(), ["read", "added", "replaced", "extended", "untouched"]);
        assert_eq!((cache.len(), cache.max_capacity(), cache.policy()), (5, 12, Policy::TinyLfu));
        assert_eq!(cache.stats(), Default::default());
        assert!(cache.ttl("extended").is_some());
        let values = ["replaced", "extended", "untouched"].map(|key| cache.get(key).unwrap());
        assert_eq!(values, [Some(b"new".to_vec()), Some(b"2".to_vec()), None]);
        assert!(cache.get("read").unwrap().is_some());
    }
}

#[test]
fn a_servers_file_with_tags_opens_without_them() {
    for golden in [GOLDEN_WITH_TAGS, include_bytes!("../golden/snapshot-v4-tags.wcs")] {
        let cache = Bytes::load_from_reader(golden).unwrap();
        assert_eq!(cache.keys_snapshot(), ["page", "plain", "list"]);
        assert_eq!(cache.get("page"), Some(Some(b"1".to_vec())));
    }
}

#[test]
fn every_cut_and_every_flipped_bit_is_refused_as_damage() {
    let refused =
        |file: &[u8]| matches!(Bytes::load_from_reader(file), Err(SnapshotError::Damaged { .. }));
    for golden in [
        GOLDEN,
        GOLDEN_WITH_ROUNDS,
        GOLDEN_WITH_READS,
        GOLDEN_WITH_TAGS,
        &saved(&Bytes::load_from_reader(GOLDEN).unwrap()),
    ] {
        for len in 0..golden.len() {
            assert!(refused(&golden[..len]), "cut at {len}");
            for mask in [1, 2, 4, 8, 16, 32, 64, 128, 255] {
                let mut file = golden.to_vec();
                file[len] ^= mask;
                assert!(refused(&file), "byte {len} flipped by {mask}");
            }
        }
        assert!(refused(&[golden, &[0]].concat()));
    }
}

#[test]
fn blocks_that_changed_places_are_refused() {
    let cache = Cache::new(3);
    (0..3u8).for_each(|key| _ = cache.put(key, vec![key; 300_000]));
    let mut file = saved(&cache);
    let block_len = (file.len() - 75 - 24) / 3;
    file[75..75 + 2 * block_len].rotate_left(block_len);
    let error = Cache::<u8, Vec<u8>>::load_from_reader(&file[..]).unwrap_err();
    assert!(matches!(error, SnapshotError::Damaged { offset: 75, .. }), "{error}");
}

#[test]
fn a_newer_format_is_named_as_such() {
    let mut file = GOLDEN.to_vec();
    file[8] = 6;
    let checksum = crc32fast::hash(&file[..12]);
    file[12..16].copy_from_slice(&checksum.to_le_bytes());
    let error = Bytes::load_from_reader(&file[..]).unwrap_err();
    assert!(matches!(error, SnapshotError::NewerFormat { found: 6, supported: 5, .. }));
}

#[test]
fn other_types_are_an_error() {
    let numbers = Cache::new(2);
    numbers.put(u64::MAX, u64::MAX);
    assert!(matches!(Bytes::load_from_reader(&saved(&numbers)[..]), Err(SnapshotError::Decode(_))));
    assert!(matches!(Cache::<String, ()>::load_from_reader(GOLDEN), Err(SnapshotError::Decode(_))));
}

#[test]
fn serde_types_round_trip_in_order_over_many_blocks() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    enum Shape {
        Empty,
        Tagged { tags: BTreeMap<String, f64> },
    }
    let cache = Cache::new(60_000);
    for key in 0..60_000u32 {
        let tags = [(format!("tag {key:040}"), f64::from(key))].into();
        cache.put((key, -1i8), if key % 9 == 0 { Shape::Empty } else { Shape::Tagged { tags } });
        cache.get(&(key / 2, -1));
    }
    let loaded = Cache::<(u32, i8), Shape>::load_from_reader(&saved(&cache)[..]).unwrap();
    assert!(loaded.entry_iter().eq(cache.entry_iter()));
    assert_eq!(loaded.stats(), Default::default());
}

/// Above 131,072 entries, there are further stripes than the first 64.
#[test]
fn a_large_cache_comes_back_in_order_and_evicts_in_that_order() {
    const LEN: u32 = 300_000;
    let cache = Cache::new(LEN as usize);
    (0..LEN).for_each(|key| _ = (cache.put(key, ()), cache.get(&(key / 2))));
    let loaded = Cache::<u32, ()>::load_from_reader(&saved(&cache)[..]).unwrap();
    let mut expected = cache.keys_snapshot();
    expected.truncate(LEN as usize / 2);
    loaded.set_max_capacity(expected.len()).unwrap();
    assert!(loaded.keys_snapshot() == expected);
    assert!(expected.iter().all(|key| loaded.contains_key(key)));
}

#[test]
fn smaller_limits_keep_the_most_recent_under_either_policy() {
    for (from, to) in [(Policy::Lru, Policy::TinyLfu), (Policy::TinyLfu, Policy::Lru)] {
        let cache = Cache::builder().max_capacity(100).policy(from).build().unwrap();
        (0..100u32).for_each(|key| _ = cache.put(key, 2u32));
        let file = saved(&cache);
        let builder = || Cache::<u32, u32>::builder().policy(to).weigher(|_, &weight| weight);
        let by_count = builder().max_capacity(3).load_from_reader(&file[..]).unwrap();
        let by_weight = builder().max_weight(7).load_from_reader(&file[..]).unwrap();
        for loaded in [by_count, by_weight] {
            assert_eq!((loaded.keys_snapshot(), loaded.policy()), (vec![99, 98, 97], to));
            loaded.put(500, 2);
            assert_eq!((loaded.len(), loaded.keys_snapshot()[0]), (3, 500));
        }
    }
}

#[test]
fn downtime_counts_against_a_ttl() {
    let clock = Clock::manual();
    let builder = || Cache::<u8, u8>::builder().clock(clock.clone());
    let cache = builder().max_capacity(5).build().unwrap();
    cache.put_with_ttl(1, 1, Duration::from_secs(10));
    cache.put_with_ttl(2, 2, Duration::from_secs(100));
    let file = saved(&cache);
    clock.advance(Duration::from_secs(30));
    let loaded = builder().load_from_reader(&file[..]).unwrap();
    assert_eq!((loaded.len(), loaded.ttl(&2)), (1, Some(Duration::from_secs(70))));
}

#[cfg(unix)]
#[test]
fn a_clock_that_is_behind_extends_no_ttl() {
    let (ahead, ttl) = (Clock::manual(), Duration::from_secs(2));
    ahead.advance(Duration::from_secs(30 * 86_400));
    let cache = Cache::builder().max_capacity(1).clock(ahead).build().unwrap();
    cache.put_with_ttl(1u8, 1u8, ttl);
    let loaded = Cache::<u8, u8>::builder().clock(Clock::manual());
    assert_eq!(loaded.load_from_reader(&saved(&cache)[..]).unwrap().ttl(&1), Some(ttl));
}

#[test]
fn a_weight_limit_is_never_reported_without_its_weigher() {
    let unweighed = Cache::<u8, u32>::builder;
    let weighed = || unweighed().weigher(|_, &weight| weight);
    for original in [weighed(), weighed().max_capacity(100)] {
        let file = saved(&original.max_weight(1 << 20).build().unwrap());
        for builder in [unweighed(), unweighed().max_capacity(5).max_weight(1 << 20)] {
            let error = builder.load_from_reader(&file[..]).unwrap_err();
            assert!(error.to_string().contains("weigher"), "{error}");
        }
        assert_eq!(weighed().load_from_reader(&file[..]).unwrap().max_weight(), Some(1 << 20));
        let counted = unweighed().max_capacity(5).load_from_reader(&file[..]).unwrap();
        assert_eq!((counted.max_capacity(), counted.max_weight()), (5, None));
    }
}
