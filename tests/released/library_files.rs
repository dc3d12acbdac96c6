//! Built against a release and against today's library. Usage: library_files write|list DIRECTORY.
//!
//! `write` saves a cache in each encoding and under each policy. `list` loads the files in the
//! directory, and prints a line for the settings of each and for each of its entries.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use warmcache::{Cache, CacheBuilder, Policy};

const HOUR: Duration = Duration::from_secs(3600);

/// Every form that serde has, and a type that holds itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
enum Value {
    Unit,
    Newtype(Id),
    Tuple(bool, char, f32, f64, ()),
    Numbers { unsigned: (u8, u16, u32, u64, u128), signed: (i8, i16, i32, i64, i128) },
    Struct(Box<Record>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Id(u64);

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Record {
    text: String,
    bytes: Vec<u8>,
    pair: [u16; 2],
    parent: Option<Value>,
    children: BTreeMap<String, Value>,
}

fn value(number: u32) -> Value {
    match number % 5 {
        0 => Value::Unit,
        1 => Value::Newtype(Id(number.into())),
        2 => Value::Tuple(true, 'я', -0.5, f64::from(number) / 7.0, ()),
        3 => Value::Numbers {
            unsigned: (u8::MAX, 251, number, u64::MAX, u128::MAX),
            signed: (i8::MIN, -126, -1, i64::MIN, i128::MIN),
        },
        _ => Value::Struct(Box::new(Record {
            text: format!("значение {number:300}"),
            bytes: vec![0, 128, 255],
            pair: [1, 1000],
            parent: (number % 2 == 0).then(|| value(number - 1)),
            children: (0..3).map(|child| (child.to_string(), value(child))).collect(),
        })),
    }
}

type Key = (String, u32);

fn builder() -> CacheBuilder<Key, Value> {
    Cache::builder().weigher(|key: &Key, _| 1 + key.1 % 7)
}

#[cfg(not(encodings))]
fn builders() -> Vec<(String, CacheBuilder<Key, Value>)> {
    vec![("Bincode".into(), builder())]
}

#[cfg(encodings)]
fn builders() -> Vec<(String, CacheBuilder<Key, Value>)> {
    use warmcache::Encoding::{Bincode, MessagePack};
    let each = |it| {
        let idle = builder().encoding(it).expire_after_idle(3 * HOUR);
        [(format!("{it:?}"), builder().encoding(it)), (format!("{it:?}-idle"), idle)]
    };
    [Bincode, MessagePack].into_iter().flat_map(each).collect()
}

fn write(directory: &Path) {
    for policy in [Policy::Lru, Policy::TinyLfu] {
        for (name, builder) in builders() {
            let cache = builder.policy(policy).max_capacity(5000).max_weight(90_000);
            let cache = cache.build().unwrap();
            // More than one block.
            for number in 0..4000 {
                let key = ("ключ".to_owned(), number);
                match number % 100 {
                    0 => cache.put_with_ttl(key, value(number), HOUR * (1 + number / 100)),
                    _ => cache.put(key, value(number)),
                };
                cache.get(&("ключ".to_owned(), number / 3));
            }
            cache.save(directory.join(format!("{name}-{policy:?}.wcs"))).unwrap();
        }
    }
}

fn list(directory: &Path) {
    let mut files: Vec<_> = directory.read_dir().unwrap().map(|it| it.unwrap().path()).collect();
    files.sort();
    for file in files {
        let cache = builder().load(&file).unwrap_or_else(|error| panic!("{file:?}: {error}"));
        let limits = (cache.max_capacity(), cache.max_weight());
        println!("{file:?} {:?} {limits:?} {}", cache.policy(), cache.weight());
        for (key, value) in cache.entry_iter().map(Result::unwrap) {
            let hours = cache.ttl(&key).map(|left| left.div_duration_f64(HOUR).round());
            println!("{key:?} {hours:?} {value:?}");
        }
    }
}

fn main() {
    match &std::env::args().collect::<Vec<_>>()[1..] {
        [command, directory] if command == "write" => write(directory.as_ref()),
        [command, directory] if command == "list" => list(directory.as_ref()),
        arguments => panic!("unexpected {arguments:?}"),
    }
}
