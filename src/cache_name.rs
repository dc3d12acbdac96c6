//! [`CacheName`]: the name of one of a server's caches.

use std::borrow::Borrow;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

pub(crate) const DEFAULT_CACHE: &str = "default";
const MAX_LEN: usize = 64;

/// It is safe as a folder, a label and a header. It has no capitals, since some file systems would
/// take two such names for one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct CacheName(Arc<str>);

impl CacheName {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_default(&self) -> bool {
        self.as_str() == DEFAULT_CACHE
    }
}

impl Default for CacheName {
    fn default() -> Self {
        Self(DEFAULT_CACHE.into())
    }
}

impl FromStr for CacheName {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let is_plain = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit();
        let is_valid = name.len() <= MAX_LEN
            && name.bytes().next().is_some_and(is_plain)
            && name.bytes().all(|byte| is_plain(byte) || b"-_.".contains(&byte));
        is_valid.then(|| Self(name.into())).ok_or_else(|| {
            format!(
                "a cache's name is 1 to {MAX_LEN} lowercase letters, digits, '-', '_' and '.', and \
                 begins with a letter or a digit, but {:?} was given",
                name.chars().take(2 * MAX_LEN).collect::<String>()
            )
        })
    }
}

impl Borrow<str> for CacheName {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for CacheName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_leave_its_folder_or_break_a_label_or_a_header() {
        for name in ["a", "7", "pages.v2", "team-a_sessions", &"a".repeat(64)] {
            assert_eq!(name.parse::<CacheName>().unwrap().as_str(), name);
        }
        let long = "a".repeat(65);
        for name in [
            "", ".", "..", ".a", "-a", "a/b", "a\\b", "A", "a b", "a\n", "a\"", "a,b", "a=b", "é",
            "a\0", &long,
        ] {
            assert!(name.parse::<CacheName>().is_err(), "{name:?}");
        }
    }
}
