//! Reading the JSON that clients in other languages write.

use serde::de::DeserializeOwned;

const ESCAPE_LEN: usize = br"\uD83D".len();

/// JavaScript leaves half of a surrogate pair wherever a string is cut inside an emoji. A Rust
/// string cannot hold that, and the whole value would be unreadable until it expired.
pub(super) fn parse<T: DeserializeOwned>(json: &[u8]) -> serde_json::Result<T> {
    serde_json::from_slice(json).or_else(|error| match mend(json) {
        mended if mended == json => Err(error),
        mended => serde_json::from_slice(&mended),
    })
}

fn mend(json: &[u8]) -> Vec<u8> {
    let unit_at = |at: usize| {
        let digits = json.get(at..at + ESCAPE_LEN)?.strip_prefix(br"\u")?;
        u16::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
    };
    let (mut mended, mut at) = (json.to_vec(), 0);
    while at < json.len() {
        at += match (unit_at(at), unit_at(at + ESCAPE_LEN)) {
            (Some(0xd800..0xdc00), Some(0xdc00..0xe000)) => 2 * ESCAPE_LEN,
            (Some(0xd800..0xe000), _) => {
                mended[at..at + ESCAPE_LEN].copy_from_slice(br"\ufffd");
                ESCAPE_LEN
            }
            _ if json[at] == b'\\' => 2,
            _ => 1,
        };
    }
    mended
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_halves_of_pairs_are_replaced() {
        let read = parse::<String>(br#""\ud83d\ude00 \ud83d\ud83d\ude00 \ude00 \\ud83d \ud83d""#);
        assert_eq!(read.unwrap(), "😀 \u{fffd}😀 \u{fffd} \\ud83d \u{fffd}");
        assert!(parse::<String>(br#""\ud83"#).is_err());
    }
}
