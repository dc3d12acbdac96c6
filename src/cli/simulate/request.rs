//! What one line of a log asks of the cache.

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Action {
    /// A get, and a put if it misses.
    Read,
    /// A put, which counts as neither a hit nor a miss.
    Write,
    Remove,
    /// Removes the keys that begin with the one given.
    Clear,
}

/// What the name of an operation is taken to mean.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Meaning {
    Read,
    Write,
    Remove,
    ReadAndRemove,
    Clear,
    /// It is known to use no value.
    Nothing,
    /// Is taken for a read.
    Unknown,
    /// An unknown command, of which even the key is not known.
    LeftOut,
}

/// Redis's and memcached's commands, and the words that applications log.
const READS: &str = "get gets mget getex getrange getbit strlen hget hmget hgetall hkeys hvals \
    hexists hlen lrange lindex llen smembers sismember scard zrange zrevrange zrangebyscore zscore \
    zrank zcard read fetch lookup";
const WRITES: &str = "set setex psetex setnx mset msetnx getset put add replace cas append prepend \
    setrange incr incrby incrbyfloat decr decrby hset hmset hsetnx hincrby hincrbyfloat lpush rpush \
    sadd zadd zincrby setbit pfadd write store insert update";
const REMOVALS: &str = "del unlink delete remove invalidate evict purge";
/// They mean a read, unless the name has a verb too, as in `delete_miss`.
const OUTCOMES: &str = "hit miss";

impl Meaning {
    /// Goes by the words in it, as in `cache_set`, `SET_LEASE` or `getChunkData`. They must agree.
    pub fn of(name: &[u8]) -> Self {
        let parts = || name.split(|byte| b"_.:- ".contains(byte));
        let words = || {
            parts().flat_map(|part| {
                let is_whole = Self::of_word(part).is_some();
                part.chunk_by(move |a, b| {
                    is_whole || !a.is_ascii_lowercase() || !b.is_ascii_uppercase()
                })
            })
        };
        let mut meanings = words().filter_map(Self::of_word);
        match meanings.next() {
            Some(first) if meanings.all(|it| it == first) => first,
            None if words().any(|word| is_among(word, OUTCOMES)) => Self::Read,
            _ => Self::Unknown,
        }
    }

    fn of_word(word: &[u8]) -> Option<Self> {
        let known = [
            (READS, Self::Read),
            (WRITES, Self::Write),
            (REMOVALS, Self::Remove),
            ("getdel", Self::ReadAndRemove),
        ];
        known.into_iter().find(|it| is_among(word, it.0)).map(|it| it.1)
    }

    pub fn actions(self) -> &'static [Action] {
        match self {
            Self::Read | Self::Unknown => &[Action::Read],
            Self::Write => &[Action::Write],
            Self::Remove => &[Action::Remove],
            Self::ReadAndRemove => &[Action::Read, Action::Remove],
            Self::Clear => &[Action::Clear],
            Self::Nothing | Self::LeftOut => &[],
        }
    }
}

/// For telling a column of operations from one of keys such as `store:7` or `GET /a`.
pub(super) fn is_surely_an_operation(name: &[u8]) -> bool {
    name.iter().all(|byte| byte.is_ascii_alphabetic() || b"_.:-".contains(byte))
        && Meaning::of(name) != Meaning::Unknown
}

/// Whether `word` is one of `words`, in any case.
pub(super) fn is_among(word: &[u8], words: &str) -> bool {
    words.split(' ').any(|known| word.eq_ignore_ascii_case(known.as_bytes()))
}

/// The names of a key's column or field, the likeliest first.
const KEY_NAMES: &str = "key cachekey keyname keyid requestkey rediskey keys k objectid objid \
    object blockid itemid item url uri requesturl requesturi path";
const ACTION_NAMES: &str = "op operation command cmd action verb opname operationname commandname \
    cmdname optype operationtype";
/// Of a column that says how many requests its row stands for, as in CacheLib's traces.
const COUNT_NAMES: &str = "opcount repeats";
/// Parts of the names of other columns that vary from one request to the next.
const OTHER_NAMES: &str = "size bytes len ttl time date latency duration status value client addr";

fn letters(name: &str) -> String {
    name.chars().filter(char::is_ascii_alphanumeric).collect::<String>().to_ascii_lowercase()
}

/// Which of `names` most likely names the key.
pub(super) fn find_key_name<'a>(names: impl Iterator<Item = &'a str>) -> Option<usize> {
    let rank = |name: &str| {
        let known = KEY_NAMES.split(' ').position(|known| known == letters(name));
        let words = name.rsplit(['_', '-', '.', ' ']);
        // As in user_key. An api_key is the caller's, not the cache's.
        let ends_in_key = words.take(1).any(|word| word.eq_ignore_ascii_case("key"));
        known.or((ends_in_key && letters(name) != "apikey").then_some(usize::MAX))
    };
    names.enumerate().filter_map(|(index, name)| Some((rank(name)?, index))).min().map(|it| it.1)
}

pub(super) fn find_action_name<'a>(names: impl Iterator<Item = &'a str>) -> Option<usize> {
    find_among(names, ACTION_NAMES)
}

pub(super) fn find_count_name<'a>(names: impl Iterator<Item = &'a str>) -> Option<usize> {
    find_among(names, COUNT_NAMES)
}

fn find_among<'a>(mut names: impl Iterator<Item = &'a str>, known: &str) -> Option<usize> {
    names.position(|name| is_among(letters(name).as_bytes(), known))
}

pub(super) fn names_no_key(name: &str) -> bool {
    OTHER_NAMES.split(' ').any(|part| letters(name).contains(part))
}

/// `others` are the operation's place and the count's.
pub(super) fn describe_places(key: String, others: [Option<String>; 2]) -> String {
    let others = ["the operation", "the count"].into_iter().zip(others);
    let others = others.filter_map(|(what, place)| Some(format!(", and {what} in {}", place?)));
    format!("with the key in {key}{}", others.collect::<String>())
}
