//! Parsers for flag values.

use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use crate::cache::Policy;
use crate::rpc::MAX_TIMEOUT;
use crate::rpc::unix::unix_path;

/// Leaves room for a key and the rest of a 64 MiB message.
const LARGEST_VALUE: u64 = 63 << 20;

/// Drops `_`, and commas if they group thousands. "1,5" could mean anything, so it keeps its comma.
fn ungrouped(text: &str) -> String {
    let text = text.trim().replace('_', "");
    let digits = |group: &str| group.bytes().take_while(u8::is_ascii_digit).count();
    if text.split(',').skip(1).all(|group| digits(group) == 3) {
        text.replace(',', "")
    } else {
        text
    }
}

fn above_zero(number: u64) -> Result<u64, String> {
    if number == 0 { Err("it must be above zero".into()) } else { Ok(number) }
}

pub fn count(text: &str) -> Result<u64, String> {
    let text = ungrouped(text).to_ascii_lowercase();
    let (digits, scale) = [("k", 1000), ("m", 1_000_000)]
        .into_iter()
        .find_map(|(suffix, scale)| Some((text.strip_suffix(suffix)?, scale)))
        .unwrap_or((&text, 1));
    let number = digits.trim().parse::<u64>().ok().and_then(|number| number.checked_mul(scale));
    if number.is_none() && text.ends_with(['b', 'g', 'i', 't']) && size(&text).is_ok() {
        return Err(
            "expected a count, not a size; serve and resize take a size as --max-bytes".into()
        );
    }
    above_zero(number.ok_or("expected a whole number, such as 5000, 1_000_000 or 10k")?)
}

pub fn size(text: &str) -> Result<u64, String> {
    let size = ungrouped(text).parse::<bytesize::ByteSize>();
    above_zero(size.map_err(|_| "expected a size, such as 512MB, 1 GiB or 1_000_000")?.as_u64())
}

pub fn value_size(text: &str) -> Result<u64, String> {
    Some(size(text)?).filter(|&size| size <= LARGEST_VALUE).ok_or("it must be at most 63MiB".into())
}

pub fn memory_limit(text: &str) -> Result<u64, String> {
    // The cap keeps sums of such sizes from overflowing.
    let limit = Some(size(text)?.min(1 << 56)).filter(|&size| size >= 32_000_000);
    limit.ok_or("it must be at least 32MB, and a plain number is bytes".into())
}

pub fn time_or_zero(text: &str) -> Result<Duration, String> {
    let text = ungrouped(text);
    if let Ok(seconds) = text.parse() {
        return Ok(Duration::from_secs(seconds));
    }
    if text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.')
        && let Ok(time) = humantime::parse_duration(&format!("{text}s"))
    {
        return Ok(time);
    }
    // humantime would read this as five months.
    if text.strip_suffix('M').is_some_and(|rest| rest.trim().parse::<f64>().is_ok()) {
        return Err("write m for minutes, or months in full".into());
    }
    humantime::parse_duration(&text)
        .map_err(|error| format!("expected a time, such as 90s, 5m or 1h 30m ({error})"))
}

pub fn time(text: &str) -> Result<Duration, String> {
    Some(time_or_zero(text)?).filter(|time| !time.is_zero()).ok_or("it must be above zero".into())
}

pub fn timeout(text: &str) -> Result<Duration, String> {
    Ok(time(text)?.min(MAX_TIMEOUT))
}

/// Under the shortest, a grant would not last until the next heartbeat.
pub fn failover_timeout(text: &str) -> Result<Duration, String> {
    let allowed = Duration::from_millis(200)..=Duration::from_secs(60);
    Some(time(text)?).filter(|it| allowed.contains(it)).ok_or("must be from 200ms to 60s".into())
}

/// A zone or a machine. It goes into the cluster's record, which has room for only so much.
pub fn place(text: &str) -> Result<String, String> {
    let is_valid = text.len() <= 253 && !text.chars().any(char::is_control);
    is_valid.then(|| text.trim().into()).ok_or("must be at most 253 bytes, on one line".into())
}

/// Where to listen.
#[derive(Clone, Debug)]
pub enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(formatter),
            Self::Unix(path) => write!(formatter, "unix:{}", path.display()),
        }
    }
}

pub fn address(text: &str) -> Result<Address, String> {
    if let Some(path) = unix_path(text.trim())? {
        return Ok(Address::Unix(path));
    }
    let expected = |error| {
        format!("expected a host and port, such as 127.0.0.1:50051, or unix:PATH ({error})")
    };
    let addresses = text.trim().to_socket_addrs().map_err(expected)?;
    // Prefer IPv4: `localhost` may also give ::1, and clients default to 127.0.0.1.
    let address = addresses.min_by_key(SocketAddr::is_ipv6);
    address.map(Address::Tcp).ok_or("that name has no address".into())
}

pub fn file_mode(text: &str) -> Result<u32, String> {
    let mode = u32::from_str_radix(text.trim(), 8).ok().filter(|&mode| mode <= 0o777);
    mode.ok_or("expected three octal digits, such as 600 or 660".into())
}

pub fn policy(text: &str) -> Result<Policy, String> {
    let named = |policy: &Policy| policy.to_string().eq_ignore_ascii_case(text.trim());
    [Policy::Lru, Policy::TinyLfu].into_iter().find(named).ok_or("expected lru or tinylfu".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn takes_values_as_people_type_them() {
        for text in ["1000000", "1_000_000", "1,000,000", " 1M ", "1000k"] {
            assert_eq!(count(text), Ok(1_000_000), "{text}");
        }
        assert_eq!(size("512MB"), Ok(512_000_000));
        assert_eq!(size("1 GiB"), Ok(1 << 30));
        assert_eq!(size("1.5kib"), Ok(1536));
        assert_eq!(size("1_000_000"), Ok(1_000_000));
        for text in ["90", "90.0", "90s", "1m 30s", "1.5m", "90 seconds"] {
            assert_eq!(time(text), Ok(Duration::from_secs(90)), "{text}");
        }
        assert_eq!(time_or_zero("0"), Ok(Duration::ZERO));
    }

    #[test]
    fn refuses_what_is_ambiguous_or_out_of_range() {
        for text in
            ["", "0", "-1", "1,5", "1.5", "ten", "99999999999999999999", "18446744073709551615k"]
        {
            assert!(count(text).is_err(), "{text}");
        }
        for text in ["0", "1,5GB", "-1MB", "1 parsec"] {
            assert!(size(text).is_err(), "{text}");
        }
        for text in ["0", "5M", "-5s", "soon"] {
            assert!(time(text).is_err(), "{text}");
        }
        assert!(value_size("64MiB").is_err());
        for text in ["", "rw", "680", "1777"] {
            assert!(file_mode(text).is_err(), "{text}");
        }
    }
}
