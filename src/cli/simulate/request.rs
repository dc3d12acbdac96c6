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
    /// Is taken for a read.
    Unknown,
}

/// Redis's and memcached's commands, and the words that applications log.
const READS: &str = "get gets mget getex getdel getrange getbit strlen hget hmget hgetall hkeys hvals \
    hexists hlen lrange lindex llen smembers sismember scard zrange zrevrange zrangebyscore zscore \
    zrank zcard read fetch lookup hit miss";
const WRITES: &str = "set setex psetex setnx mset msetnx getset put add replace cas append prepend \
    setrange incr incrby incrbyfloat decr decrby hset hmset hsetnx hincrby hincrbyfloat lpush rpush \
    sadd zadd zincrby setbit pfadd write store insert update";
const REMOVALS: &str = "del unlink delete remove invalidate evict purge";

impl Action {
    /// Goes by the last word, as in `cache_set` or `JSON.GET`.
    pub fn named(name: &[u8]) -> Self {
        let word = name.rsplit(|byte| b"_.:- ".contains(byte)).next().unwrap_or(name);
        let known = [(READS, Self::Read), (WRITES, Self::Write), (REMOVALS, Self::Remove)];
        known.into_iter().find(|it| is_among(word, it.0)).map_or(Self::Unknown, |it| it.1)
    }
}

/// Whether `word` is one of `words`, in any case.
pub(super) fn is_among(word: &[u8], words: &str) -> bool {
    words.split(' ').any(|known| word.eq_ignore_ascii_case(known.as_bytes()))
}

/// The names of a key's column or field, the likeliest first.
const KEY_NAMES: &str = "key cachekey keyname keyid requestkey rediskey keys k objectid objid \
    object itemid item url uri requesturl requesturi path";
const ACTION_NAMES: &str = "op operation command cmd action verb";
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

pub(super) fn is_action_name(name: &str) -> bool {
    is_among(letters(name).as_bytes(), ACTION_NAMES)
}

pub(super) fn names_no_key(name: &str) -> bool {
    OTHER_NAMES.split(' ').any(|part| letters(name).contains(part))
}

/// Is given each request of a line.
pub(super) type OnRequest<'a> = &'a mut dyn FnMut(Action, &[u8]);
