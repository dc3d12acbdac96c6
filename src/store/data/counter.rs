//! Counters, which are stored as decimal text so that a get can read them.

use super::record::Record;
use crate::store::error::StoreError;

/// The length of `i64::MIN`.
pub(crate) const MAX_COUNTER_LEN: usize = 20;

/// Only the plain form counts, so that an increment never rewrites text such as "007".
#[inline]
pub(crate) fn counter_value(record: &Record) -> Result<i64, StoreError> {
    record.value().and_then(parse).ok_or_else(|| not_a_counter(record))
}

/// `str::parse` takes other forms too, and needs a check for UTF-8 first.
#[inline]
fn parse(text: &[u8]) -> Option<i64> {
    let (sign, digits) = match text {
        b"0" | [b'1'..=b'9', ..] => (1, text),
        [b'-', b'1'..=b'9', ..] => (-1, &text[1..]),
        _ => return None,
    };
    digits.iter().try_fold(0i64, |number, &digit| {
        number.checked_mul(10)?.checked_add(sign * i64::from(char::from(digit).to_digit(10)?))
    })
}

/// The value is left out of the message, which may reach a log.
#[cold]
fn not_a_counter(record: &Record) -> StoreError {
    StoreError::NotACounter(match record.value() {
        Some(text) => format!("{} bytes of something else", text.len()),
        None => "a null".into(),
    })
}

/// An absent key counts as 0. A present one keeps its tags.
#[inline]
pub(crate) fn incremented(
    key: &str,
    current: Option<&Record>,
    delta: i64,
) -> Result<Record, StoreError> {
    let value = current.map_or(Ok(0), counter_value)?;
    let Some(sum) = value.checked_add(delta) else {
        return Err(StoreError::Overflow { value, delta });
    };
    let record = Record::new(key, Some(itoa::Buffer::new().format(sum).as_bytes()));
    let record = record.expect("an operation's key has been checked");
    Ok(match current.filter(|it| it.has_tags()) {
        Some(tagged) => record.with_tags(tagged.tags()),
        None => record,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_plain_decimal_is_a_counter() {
        let value = |text: &str| counter_value(&Record::new("k", Some(text.as_bytes())).unwrap());
        for number in [0, 7, -7, 10, i64::MAX, i64::MIN] {
            assert_eq!(value(&number.to_string()).unwrap(), number);
        }
        for text in ["", "-", "-0", "+1", "01", " 1", "1\n", "1.0", "1e3", "1-"] {
            assert!(value(text).is_err(), "{text:?}");
        }
        for beyond in [i128::from(i64::MAX) + 1, i128::from(i64::MIN) - 1, i128::MAX] {
            assert!(value(&beyond.to_string()).is_err(), "{beyond}");
        }
        assert!(counter_value(&Record::new("k", None).unwrap()).is_err());
    }
}
