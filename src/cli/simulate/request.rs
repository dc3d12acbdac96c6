//! What one line of a log asks of the cache.

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Action {
    /// A get, and a put if it misses.
    Read,
    /// A put, which counts as neither a hit nor a miss.
    Write,
    Remove,
}

/// Redis's and memcached's commands, and the words that applications log.
const WRITES: &str = "set setex psetex setnx mset msetnx getset put add replace cas append prepend \
    setrange incr incrby incrbyfloat decr decrby hset hmset hsetnx hincrby hincrbyfloat lpush rpush \
    sadd zadd zincrby setbit pfadd json.set write store insert update";
const REMOVALS: &str = "del unlink delete remove invalidate";

impl Action {
    /// Any other name is taken for a read.
    pub fn named(name: &[u8]) -> Self {
        if is_among(name, WRITES) {
            Self::Write
        } else if is_among(name, REMOVALS) {
            Self::Remove
        } else {
            Self::Read
        }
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

/// Is given each request of a line.
pub(super) type OnRequest<'a> = &'a mut dyn FnMut(Action, &[u8]);
