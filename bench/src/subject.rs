//! The Rust caches behind one trait, and the keys and values that they are given.

use std::hash::Hash;
use std::sync::Arc;

use parking_lot::Mutex;

pub trait Subject<K, V>: Sync {
    fn get(&self, key: &K) -> Option<V>;
    fn put(&self, key: K, value: V);
}

macro_rules! subject {
    ($type:ty, |$cache:ident, $key:ident, $value:ident| $get:expr, $put:expr) => {
        impl<K: Key, V: Value> Subject<K, V> for $type {
            #[inline]
            fn get(&self, $key: &K) -> Option<V> {
                let $cache = self;
                $get
            }

            #[inline]
            fn put(&self, $key: K, $value: V) {
                let $cache = self;
                $put;
            }
        }
    };
}

subject!(warmcache::Cache<K, V>, |it, key, value| it.get(key), it.put(key, value));
subject!(quick_cache::sync::Cache<K, V>, |it, key, value| it.get(key), it.insert(key, value));
subject!(moka::sync::Cache<K, V>, |it, key, value| it.get(key), it.insert(key, value));
subject!(
    foyer_memory::Cache<K, V>,
    |it, key, value| it.get(key).map(|it| it.value().clone()),
    it.insert(key, value)
);
subject!(
    Mutex<lru::LruCache<K, V>>,
    |it, key, value| it.lock().get(key).cloned(),
    it.lock().put(key, value)
);

pub trait Key: Hash + Eq + Clone + Send + Sync + 'static {
    /// Keys that are made beforehand, so that making them is not measured.
    type Table: Sync;

    fn table(len: usize) -> Self::Table;
    fn with(table: &Self::Table, rank: u32, use_key: impl FnOnce(&Self));
}

impl Key for u64 {
    type Table = ();

    fn table(_: usize) {}

    #[inline]
    fn with((): &(), rank: u32, use_key: impl FnOnce(&Self)) {
        use_key(&rank.into());
    }
}

impl Key for String {
    type Table = Vec<String>;

    fn table(len: usize) -> Vec<String> {
        (0..len).map(|rank| format!("key:{rank:012}")).collect()
    }

    #[inline]
    fn with(table: &Vec<String>, rank: u32, use_key: impl FnOnce(&Self)) {
        use_key(&table[rank as usize]);
    }
}

pub trait Value: Clone + Send + Sync + 'static {
    fn of(rank: u32) -> Self;
}

impl Value for u64 {
    fn of(rank: u32) -> Self {
        rank.into()
    }
}

impl Value for Arc<u64> {
    fn of(rank: u32) -> Self {
        Arc::new(rank.into())
    }
}
