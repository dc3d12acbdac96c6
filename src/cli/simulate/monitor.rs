//! Redis commands: as `redis-cli monitor` prints them, `1700000000.1 [0 127.0.0.1:5000] "GET" "key"`,
//! or bare, as in `GET key`.

use std::borrow::Cow;

use super::request::{Action, OnRequest, is_among};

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

/// The database, and the command with its arguments, still escaped. `None` for any other kind of line.
fn parse(line: &[u8]) -> Option<(&[u8], Vec<&[u8]>)> {
    let command = line.windows(3).position(|it| it == b"] \"")?;
    // Whatever collected the lines may have put its own words before the time.
    let origin =
        line[..command].windows(3).position(|it| it[0].is_ascii_digit() && &it[1..] == b" [")?;
    let time = line[..=origin].rsplit(|it| !matches!(it, b'0'..=b'9' | b'.')).next()?;
    let database = line[origin + 3..command].split(|&byte| byte == b' ').next()?;
    let (mut rest, mut words) = (&line[command + 1..], Vec::new());
    while let Some(quoted) = rest.strip_prefix(b" \"") {
        let mut is_escaped = false;
        let len = quoted.iter().position(|&byte| {
            let is_end = byte == b'"' && !is_escaped;
            is_escaped = byte == b'\\' && !is_escaped;
            is_end
        })?;
        words.push(&quoted[..len]);
        rest = &quoted[len + 1..];
    }
    let is_number = database.iter().all(u8::is_ascii_digit);
    (time.contains(&b'.') && is_number).then_some((database, words))
}

/// Returns whether the line could be read, even if its command uses no value.
pub(super) fn read(line: &[u8], on_request: OnRequest<'_>) -> bool {
    let line = unquoted(line);
    let Some((database, words)) = parse(&line) else {
        return matches!(line.trim_ascii(), [.., b'O', b'K'] | b"\"OK\"");
    };
    run(&[b"[", database, b"] "].concat(), &words, on_request)
}

fn bare_words(line: &[u8]) -> Vec<&[u8]> {
    line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect()
}

/// `None` unless it has an argument too.
pub(super) fn bare_action(line: &[u8]) -> Option<Action> {
    let words = bare_words(line);
    (words.len() > 1).then(|| Action::named(words[0]))
}

pub(super) fn read_bare(line: &[u8], on_request: OnRequest<'_>) -> bool {
    run(b"", &bare_words(line), on_request)
}

/// `database` is put before each key.
fn run(database: &[u8], words: &[&[u8]], on_request: OnRequest<'_>) -> bool {
    let Some((command, arguments)) = words.split_first() else { return false };
    if is_among(command, "flushall flushdb") {
        on_request(Action::Clear, if is_among(command, "flushdb") { database } else { b"" });
    }
    let action = Action::named(command);
    let (step, count) = match action {
        Action::Unknown => (1, 0),
        _ if is_among(command, "mget del unlink") => (1, usize::MAX),
        _ if is_among(command, "mset msetnx") => (2, usize::MAX),
        _ => (1, 1),
    };
    for key in arguments.iter().step_by(step).take(count) {
        on_request(action, &[database, key].concat());
    }
    true
}
