//! Every public name of the release, used with its types and no more than its bounds. The released
//! examples and tests leave many of them out. This is compiled, and never run.

use std::borrow::Borrow;
use std::fmt::{Debug, Display};
use std::hash::{BuildHasher, Hash};
use std::io::{self, Read, Write};
use std::iter::FusedIterator;
use std::num::NonZeroU32;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::Path;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use warmcache::{
    Cache, CacheBuilder, CacheStats, Clock, ConcurrentModification, DefaultHashBuilder, EntryIter,
    Error, Policy, PutOptions, PutOutcome, RemovalCause, SnapshotError, client,
};

fn any<T>() -> T {
    unreachable!("this is only compiled")
}

/// Callers spawn these futures, so they must stay `Send`.
fn output<T>(_: impl Future<Output = T> + Send) -> T {
    any()
}

pub fn unbounded<K, V, S>(cache: &Cache<K, V, S>) {
    let _: Cache<K, V, DefaultHashBuilder> = Cache::new(1usize);
    let _: (usize, bool, u64) = (cache.len(), cache.is_empty(), cache.weight());
    let _: (Policy, CacheStats) = (cache.policy(), cache.stats());
    let _: (usize, Option<u64>) = (cache.max_capacity(), cache.max_weight());
    let _: [Result<usize, Error>; 2] = [cache.set_max_capacity(1usize), cache.set_max_weight(1u64)];
    let _: ((), usize) = (cache.clear(), cache.clear_where(|_: &K, _: &V| true));
}

pub fn building<K, V, S>(hasher: S) -> Result<Cache<K, V, S>, Error> {
    let builder: CacheBuilder<K, V> = Cache::builder();
    let builder: CacheBuilder<K, V, S> = builder.hasher(hasher);
    builder
        .max_capacity(1usize)
        .max_weight(1u64)
        .weigher(|_: &K, _: &V| 1u32)
        .default_ttl(Duration::ZERO)
        .policy(Policy::TinyLfu)
        .removal_listener(|_: &K, _: &V, _: RemovalCause| ())
        .clock(Clock::manual())
        .build()
}

pub fn by_key<K, V, S, Q>(cache: &Cache<K, V, S>, key: &Q, ttl: Duration)
where
    K: Hash + Eq + Borrow<Q> + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
    Q: Hash + Eq + ?Sized,
{
    let _: [Option<V>; 3] = [cache.get(key), cache.peek(key), cache.remove(key)];
    let _: [Option<V>; 2] = [cache.put(any(), any()), cache.put_with_ttl(any(), any(), ttl)];
    let _: [bool; 2] = [cache.contains_key(key), cache.set_ttl(key, Some(ttl))];
    let _: (Option<Duration>, usize) = (cache.ttl(key), cache.reclaim_expired());
    let options: PutOptions<'_, V> = PutOptions::default().ttl(ttl).if_absent().if_present();
    let outcome: Result<PutOutcome<V>, Error> = cache.try_put(any(), any(), options);
    let _: Result<(bool, Option<V>), Error> = outcome.map(|it| (it.stored, it.previous));
}

pub fn comparing<V: PartialEq + Clone + Send + Sync + 'static>(value: &V) -> PutOptions<'_, V> {
    let _: bool = any::<Cache<String, V>>().remove_if_equal("key", value);
    PutOptions::default().if_equal(value)
}

pub fn loading<K, V, S, E>(cache: &Cache<K, V, S>)
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    let _: Result<Option<V>, Error> = cache.compute(any(), |value: Option<&V>| value.cloned());
    let (value, result) = (any::<V>(), any::<Result<V, E>>());
    let _: V = cache.get_or_insert_with(any(), || value);
    let _: Result<V, E> = cache.try_get_or_insert_with(any(), || result);
    let _: &dyn Future<Output = V> = &cache.get_or_insert_with_async(any(), async { any() });
    let _: &dyn Future<Output = Result<V, E>> =
        &cache.try_get_or_insert_with_async(any(), async { any() });

    let cache: Cache<String, u8> = any();
    output(cache.get_or_insert_with_async(any(), async { 1 }));
    let _ = output(cache.try_get_or_insert_with_async(any(), async { Err(()) }));
}

pub fn listing<K: Clone, V: Clone, Opaque, S>(cache: &Cache<K, V, S>) {
    let _: Vec<K> = any::<Cache<K, Opaque, S>>().keys_snapshot();
    let mut entries: EntryIter<K, V> = cache.entry_iter();
    let _: Option<Result<(K, V), ConcurrentModification>> = entries.next();
}

pub fn saving<K: Clone + Serialize, V: Clone + Serialize, S>(
    cache: &Cache<K, V, S>,
    path: impl AsRef<Path>,
    writer: impl Write,
) -> [Result<(), SnapshotError>; 2] {
    [cache.save(path), cache.save_to_writer(writer)]
}

pub fn restoring<K, V, S, P: AsRef<Path>, R: Read>()
where
    K: Hash + Eq + DeserializeOwned + Send + Sync + 'static,
    V: DeserializeOwned + Send + Sync + 'static,
    S: BuildHasher + Sync,
{
    let _: [Result<Cache<K, V>, SnapshotError>; 2] =
        [Cache::load(any::<P>()), Cache::load_from_reader(any::<R>())];
    let builder = any::<CacheBuilder<K, V, S>>;
    let _: [Result<Cache<K, V, S>, SnapshotError>; 2] =
        [builder().load(any::<P>()), builder().load_from_reader(any::<R>())];
}

pub fn fields_and_variants(stats: CacheStats) {
    let _: [u64; 5] =
        [stats.hits, stats.misses, stats.requests, stats.evictions, stats.expirations];
    let _: (f64, ()) = (stats.hit_rate(), Clock::default().advance(Duration::ZERO));
    let _ = [Policy::Lru, Policy::TinyLfu];
    use RemovalCause::{Cleared, Evicted, Expired, Removed, Replaced};
    let _ = [Evicted, Expired, Removed, Replaced, Cleared];

    let _ = [Error::ZeroCapacity, Error::ZeroWeight, Error::NoLimit];
    if let Error::TooHeavy { weight, max_weight, .. } = any() {
        let _: [u64; 2] = [weight, max_weight];
    }
    let _ = [SnapshotError::Io(any::<io::Error>()), SnapshotError::Config(any::<Error>())];
    let _ = [SnapshotError::Encode(String::new()), SnapshotError::Decode(String::new())];
    match SnapshotError::NeedsWeigher {
        SnapshotError::Damaged { offset, reason, .. } => drop::<(u64, String)>((offset, reason)),
        SnapshotError::NewerFormat { found, supported, .. } => _ = [found, supported, 0u32],
        _ => {}
    }
}

pub fn connecting<A: Into<String> + Send, P: Into<Vec<u8>>>() {
    use client::{Client, ClientBuilder, DEFAULT_SLOTS, Error, slot};
    let _: Result<Client, Error> = output(Client::connect(any::<A>()));
    let builder: ClientBuilder = Client::builder(any::<A>())
        .timeout(Duration::ZERO)
        .token(any::<A>())
        .tls_ca(any::<P>())
        .tls_identity(any::<P>(), any::<P>())
        .tls_server_name(any::<A>())
        .slots(NonZeroU32::MIN);
    let _: [Result<Client, Error>; 2] =
        [builder.clone().connect_lazily(), output(builder.connect())];
    const _: NonZeroU32 = DEFAULT_SLOTS;
    let _: u32 = slot("key", DEFAULT_SLOTS);
}

pub fn calling<K, V, B, T>(client: &client::Client, key: fn() -> K)
where
    K: Into<String> + Send,
    V: Into<client::Value> + Send,
    B: AsRef<[u8]> + Send,
    T: DeserializeOwned,
{
    use client::{Client, Entry, Error, Event, PutOptions, PutOutcome, Watch};
    let _: Client = client.with_timeout(Duration::ZERO);
    let _: [Result<Option<Entry>, Error>; 2] =
        [output(client.get(key())), output(client.peek(key()))];
    let _: Result<Option<T>, Error> = output(client.get_json::<T>(key()));
    let _: Result<(), Error> = output(client.put(key(), any::<V>()));
    let options = PutOptions::default().ttl(Duration::ZERO).return_previous();
    let options = options.if_absent().if_present().if_equal(any::<B>());
    let _: Result<PutOutcome, Error> = output(client.put_with(key(), any::<V>(), options.clone()));
    let _: [Result<bool, Error>; 4] = [
        output(client.contains(key())),
        output(client.remove(key())),
        output(client.remove_if_equal(key(), any::<B>())),
        output(client.set_ttl(key(), Some(Duration::ZERO))),
    ];
    let _: Result<Vec<Option<Entry>>, Error> = output(client.get_many([key()]));
    let _: Result<Vec<PutOutcome>, Error> = output(client.put_many([(key(), any::<V>())], options));
    let _: Result<u64, Error> = output(client.remove_many([key()]));
    let _: Result<Watch, Error> = output(client.watch(key(), true));
    let _: Result<Event, Error> = output(any::<Watch>().next());
}

pub fn client_values<In: Serialize + ?Sized, Out: DeserializeOwned>(input: &In) {
    use client::{Entry, Error, Event, PutOutcome, Value};
    let _: Result<Value, Error> = Value::json(input);
    let value: Value = Value::NULL;
    let _: Result<Out, Error> = value.parse_json::<Out>();
    let _: (Option<&[u8]>, Option<&str>, bool) = (value.bytes(), value.text(), value.is_null());

    let (entry, outcome): (Entry, PutOutcome) = any();
    let _: (Value, Option<Duration>) = (entry.value, entry.ttl);
    let _: (bool, bool, Option<Entry>) = (outcome.stored, outcome.replaced, outcome.previous);
    if let Event::Removal { key, value, cause, .. } = Event::Missed(0u64) {
        let _: (String, Option<Value>, RemovalCause) = (key, value, cause);
    }
    let _: [fn(String) -> Error; 4] =
        [Error::Config, Error::Unavailable, Error::OutcomeUnknown, Error::Serde];
    if let Error::Rejected { code, message, .. } = any() {
        let _: (i32, String) = (code, message);
    }
}

/// Each type is also `Debug`, `Send`, `Sync` and `Unpin`.
macro_rules! implements {
    ($($type:ty: [$($bound:tt)*];)*) => {$(
        const _: fn() = || {
            fn check<T: Debug + Send + Sync + Unpin + $($bound)*>() {}
            check::<$type>();
        };
    )*};
}

implements! {
    Cache<String, u8>: [Clone + UnwindSafe + RefUnwindSafe];
    CacheBuilder<String, u8>: [];
    CacheStats: [Copy + Default + Eq + Serialize + DeserializeOwned];
    Clock: [Clone + Default + UnwindSafe + RefUnwindSafe];
    ConcurrentModification: [Copy + Eq + std::error::Error];
    DefaultHashBuilder: [Clone + Default + BuildHasher];
    EntryIter<String, u8>: [FusedIterator];
    Error: [Clone + Eq + std::error::Error];
    Policy: [Copy + Default + Eq + Hash + Display];
    PutOptions<'static, u8>: [Default];
    PutOutcome<u8>: [Clone + Eq];
    RemovalCause: [Copy + Eq + Hash];
    SnapshotError: [std::error::Error + From<io::Error> + From<Error>];
    client::Client: [Clone];
    client::ClientBuilder: [Clone];
    client::Entry: [Clone + Eq];
    client::Error: [Clone + Eq + std::error::Error];
    client::Event: [Clone + Eq];
    client::PutOptions: [Clone + Default];
    client::PutOutcome: [Clone + Eq];
    client::Value: [Clone + Eq + From<bytes::Bytes> + From<Vec<u8>> + From<String>];
    client::Value: [for<'a> From<&'a [u8]> + for<'a> From<&'a str>];
    client::Watch: [];
}
