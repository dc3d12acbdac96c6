//! Redis commands: as `redis-cli monitor` prints them, `1700000000.1 [0 127.0.0.1:5000] "GET" "key"`,
//! or bare, as in `GET key`.

use std::borrow::Cow;

use super::findings::{Findings, Oddity};
use super::request::{Meaning, is_among, is_surely_an_operation};

/// These neither use nor change a value. What a script does comes in lines of its own.
const WITHOUT_VALUES: &str = "ping echo hello auth quit reset client command config info time dbsize \
    multi exec discard watch unwatch eval evalsha eval_ro evalsha_ro fcall fcall_ro script publish \
    subscribe unsubscribe psubscribe punsubscribe replconf cluster readonly slowlog latency memory \
    monitor keys scan exists type ttl pttl";

pub(super) fn is_line(line: &[u8]) -> bool {
    parse(&unquoted(line)).is_some()
}

/// With `--csv` or `--json`, redis-cli escapes the whole line again, and twice with `--quoted-json`.
fn unquoted(line: &[u8]) -> Cow<'_, [u8]> {
    let mut line = Cow::Borrowed(line);
    while line.windows(3).find(|it| matches!(it, [b']', b' ', b'"' | b'\\'])) == Some(b"] \\") {
        let mut is_escape = false;
        line.to_mut().retain(|&byte| {
            is_escape = byte == b'\\' && !is_escape;
            !is_escape
        });
    }
    line
}

struct Command<'a> {
    database: &'a [u8],
    /// The command and its arguments, still escaped.
    words: Vec<&'a [u8]>,
    /// What follows them.
    rest: &'a [u8],
}

/// `None` for any other kind of line.
fn parse(line: &[u8]) -> Option<Command<'_>> {
    let command = line.windows(3).position(|it| it == b"] \"")?;
    // Whatever collected the lines may have put its own words before the time.
    let origin =
        line[..command].windows(3).position(|it| it[0].is_ascii_digit() && &it[1..] == b" [")?;
    let time = line[..=origin].rsplit(|it| !matches!(it, b'0'..=b'9' | b'.')).next()?;
    let mut parts = line.get(origin + 3..command)?.splitn(2, |&byte| byte == b' ');
    let (database, client) = (parts.next()?, parts.next().unwrap_or_default());
    let (mut rest, mut words) = (&line[command + 1..], Vec::new());
    while let Some(quoted) = rest.strip_prefix(b" \"") {
        let len = quoted_len(quoted, b'"')?;
        words.push(&quoted[..len]);
        rest = &quoted[len + 1..];
    }
    let is_number = database.iter().all(u8::is_ascii_digit);
    // A line that was cut short, and runs on into the next, has a second origin.
    let is_one = !client.windows(2).any(|it| it == b" [");
    (time.contains(&b'.') && is_number && is_one).then_some(Command { database, words, rest })
}

pub(super) fn read(line: &[u8], findings: &mut Findings) -> Result<(), Oddity> {
    let line = unquoted(line);
    let Some(Command { database, words, rest }) = parse(&line) else {
        // The reply to MONITOR itself.
        let last = line.trim_ascii().rsplit(|&byte| byte == b' ').next();
        let is_reply = matches!(last, Some(b"OK" | b"+OK" | b"\"OK\"")) && !line.contains(&b'[');
        return if is_reply { Ok(()) } else { Err(Oddity::Unreadable) };
    };
    // Whatever escaped the line may have put its own words after it. Anything else is another line.
    let is_whole = match line {
        Cow::Borrowed(_) => {
            matches!(rest, [] | [b' ' | b'\t' | b',' | b';', ..]) && !rest.contains(&b'"')
        }
        Cow::Owned(_) => !rest.windows(3).any(|it| it == b"] \""),
    };
    if !is_whole {
        return Err(Oddity::Unreadable);
    }
    // Each line names its database, so SELECT says nothing more.
    let interpret =
        |name: &[u8]| if is_among(name, "select") { Meaning::Nothing } else { meaning(name) };
    run(&[b"[", database, b"] "].concat(), &words, interpret, findings)
}

/// A word in quotes may have spaces. `None` if a quote is left open.
fn bare_words(line: &[u8]) -> Option<Vec<&[u8]>> {
    let (mut rest, mut words) = (line.trim_ascii(), Vec::new());
    while let [first, inner @ ..] = rest {
        let (word, after) = if b"\"'".contains(first) {
            let len = quoted_len(inner, *first)?;
            (&inner[..len], &inner[len + 1..])
        } else {
            rest.split_at(rest.iter().position(u8::is_ascii_whitespace).unwrap_or(rest.len()))
        };
        words.push(word);
        rest = after.trim_ascii_start();
    }
    Some(words)
}

/// Up to the closing quote.
fn quoted_len(text: &[u8], quote: u8) -> Option<usize> {
    let mut is_escaped = false;
    text.iter().position(|&byte| {
        let is_end = byte == quote && !is_escaped;
        is_escaped = byte == b'\\' && !is_escaped;
        is_end
    })
}

/// `None` unless it is a known command, with an argument.
pub(super) fn bare_meaning(line: &[u8]) -> Option<Meaning> {
    let words = bare_words(line)?;
    (words.len() > 1 && is_surely_an_operation(words[0])).then(|| Meaning::of(words[0]))
}

pub(super) fn read_bare(line: &[u8], findings: &mut Findings) -> Result<(), Oddity> {
    let words = bare_words(line).ok_or(Oddity::Unreadable)?;
    // To memcached they are more keys, but a log may have a size or a status there.
    if words.len() > 2 && is_among(words[0], "get gets") {
        findings.remark(Oddity::SpareWords);
    }
    run(b"", &words, meaning, findings)
}

fn meaning(command: &[u8]) -> Meaning {
    // A module's command for several keys, such as JSON.MGET, has its own order of arguments.
    let has_several = |word: &[u8]| word.len() < command.len() && is_among(word, "mget mset");
    match Meaning::of(command) {
        _ if is_among(command, "flushall flushdb") => Meaning::Clear,
        _ if is_among(command, WITHOUT_VALUES) => Meaning::Nothing,
        _ if command.split(|byte| !byte.is_ascii_alphabetic()).any(has_several) => Meaning::LeftOut,
        Meaning::Unknown => Meaning::LeftOut,
        known => known,
    }
}

/// `database` is put before each key.
fn run(
    database: &[u8],
    words: &[&[u8]],
    interpret: fn(&[u8]) -> Meaning,
    findings: &mut Findings,
) -> Result<(), Oddity> {
    let (command, arguments) = words.split_first().ok_or(Oddity::Unreadable)?;
    let meaning = findings.operation(command, interpret);
    let (step, count) = match meaning {
        Meaning::Nothing | Meaning::LeftOut => return Ok(()),
        Meaning::Clear => {
            findings.request(meaning, if is_among(command, "flushdb") { database } else { b"" }, 1);
            return Ok(());
        }
        _ if arguments.is_empty() => return Err(Oddity::NoKey),
        _ if is_among(command, "mget del unlink") => (1, usize::MAX),
        _ if is_among(command, "mset msetnx") => (2, usize::MAX),
        _ => (1, 1),
    };
    for key in arguments.iter().step_by(step).take(count) {
        findings.request(meaning, &[database, key].concat(), 1);
    }
    Ok(())
}
