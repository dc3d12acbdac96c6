//! What `redis-cli monitor` prints: `1700000000.123456 [0 127.0.0.1:50000] "GET" "key"`.

use super::request::{Action, OnRequest, is_among};

/// Commands that read the value of their first argument.
const READS: &str = "get getex getdel getrange getbit strlen hget hmget hgetall hkeys hvals hexists \
    hlen lrange lindex llen smembers sismember scard zrange zrevrange zrangebyscore zscore zrank \
    zcard json.get";

/// The command and its arguments, still escaped. `None` for any other kind of line.
pub(super) fn words(line: &[u8]) -> Option<Vec<&[u8]>> {
    // Taken from the wire, each line begins with a plus.
    let line = line.trim_ascii();
    let line = line.strip_prefix(b"+").unwrap_or(line);
    let (time, rest) = line.split_at(line.iter().position(|&byte| byte == b' ')?);
    let is_time = time.contains(&b'.') && time.iter().all(|it| matches!(it, b'0'..=b'9' | b'.'));
    let command =
        rest.windows(3).position(|it| it == b"] \"").filter(|_| rest.starts_with(b" ["))?;
    let (mut rest, mut words) = (&rest[command + 1..], Vec::new());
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
    is_time.then_some(words)
}

/// Returns whether the line could be read, even if its command uses no value.
pub(super) fn read(line: &[u8], on_request: OnRequest<'_>) -> bool {
    let Some(words) = words(line) else { return matches!(line.trim_ascii(), b"OK" | b"+OK") };
    let Some((command, arguments)) = words.split_first() else { return false };
    let action = Action::named(command);
    let (step, count) = match action {
        Action::Read if is_among(command, "mget") => (1, usize::MAX),
        Action::Read => (1, usize::from(is_among(command, READS))),
        Action::Write if is_among(command, "mset msetnx") => (2, usize::MAX),
        Action::Write => (1, 1),
        Action::Remove => (1, usize::MAX),
    };
    arguments.iter().step_by(step).take(count).for_each(|key| on_request(action, key));
    true
}
