//! What the person at the keyboard most likely meant.

use crate::input::values;

/// The names that Redis, memcached and other tools have for our commands.
const OTHER_NAMES: [(&str, &str); 17] = [
    (
        "set setex mset store write",
        "`warmcache put KEY VALUE`, with `--ttl TIME` if it should expire",
    ),
    ("setnx add", "`warmcache put KEY VALUE --if-absent`"),
    ("del delete unlink rm", "`warmcache remove KEY`"),
    (
        "ttl pttl",
        "`warmcache get KEY --peek --json` to see a TTL, or `warmcache expire KEY TIME` to set one",
    ),
    ("exists peek contains", "`warmcache get KEY --peek`"),
    ("mget read", "`warmcache get KEY`"),
    ("persist", "`warmcache expire KEY --never`"),
    ("touch pexpire", "`warmcache expire KEY TIME`"),
    ("incrby decr decrby increment", "`warmcache incr KEY DELTA`, where DELTA may be negative"),
    ("ping info status health dbsize", "`warmcache stats`"),
    ("flush flushall flushdb flush_all", "`warmcache clear`"),
    ("scan ls list", "`warmcache keys`"),
    ("bgsave", "`warmcache save`"),
    ("monitor hotkeys", "`warmcache top` for the hot keys, or `warmcache watch` for removals"),
    ("start run server", "`warmcache serve`"),
    ("export import", "`warmcache snapshot export` or `warmcache snapshot import`"),
    ("version", "`warmcache --version`"),
];

pub(super) fn for_command(typed: &str) -> Option<&'static str> {
    let is_typed = |name: &str| name.eq_ignore_ascii_case(typed);
    OTHER_NAMES.iter().find(|(names, _)| names.split(' ').any(is_typed)).map(|it| it.1)
}

const OTHER_FLAGS: [(&str, &str); 4] = [
    (
        "--max-memory --maxmemory --memory --max-size",
        "`--memory-limit` for the whole process, or `--max-bytes` for the entries",
    ),
    (
        "--port --host --bind -p",
        "`--listen HOST:PORT` with serve, or `--addr HOST:PORT` with other commands",
    ),
    ("--dir --data-dir", "`--snapshot-dir`"),
    (
        "--token --password --requirepass",
        "`--token-file FILE`, since other users can see a command line",
    ),
];

/// For a flag or a word that is not expected among `words`.
pub(super) fn for_argument(typed: &str, words: &[String]) -> Option<&'static str> {
    let takes_prefix = words.iter().any(|word| ["keys", "clear", "watch"].contains(&&word[..]));
    let flag = OTHER_FLAGS.iter().find(|(names, _)| names.split(' ').any(|name| name == typed));
    flag.map(|it| it.1).or((takes_prefix && !typed.starts_with('-')).then_some("`--prefix TEXT`"))
}

/// Warnings for what is accepted, but is probably not what was meant.
pub(super) fn warnings(arguments: &[String]) -> Vec<String> {
    let words: Vec<_> = arguments
        .iter()
        .take_while(|word| *word != "--")
        .flat_map(|word| word.splitn(if word.starts_with("--") { 2 } else { 1 }, '='))
        .collect();
    let misread_value = |words: &[&str]| match *words {
        ["--prefix", prefix] if prefix.ends_with('*') => {
            Some("--prefix is plain text, so its * matches only a star".into())
        }
        ["--capacity", list] if list.split(',').map(str::len).take(2).eq([1, 3]) => Some(format!(
            "commas separate capacities, so {list} is several; for one, write {}",
            list.replace(',', "_")
        )),
        _ => None,
    };
    words.windows(2).filter_map(misread_value).chain(split_values(&words)).collect()
}

/// A warning for each time or size with a space in it that the shell has split, as in `--ttl 1h 30m`.
fn split_values(words: &[&str]) -> Vec<String> {
    let is_number = |word: &str| word.parse::<f64>().is_ok();
    let is_time = |word: &str| values::time(word).is_ok() && !is_number(word);
    let warning = |words: &[&str]| {
        let [before, first, second] = *words else { return None };
        let (joined, is_flag) = (format!("{first} {second}"), before.starts_with("--"));
        let takes_size = ["bytes", "size", "limit"].iter().any(|part| before.contains(part));
        let is_split = match takes_size {
            true => is_flag && !is_number(second) && values::size(&joined).is_ok(),
            false if is_number(first) => is_flag && !is_number(second) && is_time(&joined),
            false => before != "put" && is_time(first) && is_time(second),
        };
        is_split.then(|| {
            format!(
                "{first} and {second} are taken as two arguments; for one, write {first}{second}"
            )
        })
    };
    words.windows(3).filter_map(warning).collect()
}
