//! The values of `--cache` and `--cache-token-file`.

use std::path::PathBuf;

use crate::cache_name::CacheName;
use crate::input::values;
use crate::persist::disk::CacheSettings;

/// `NAME[,SETTING=VALUE]...`
pub(super) fn cache(text: &str) -> Result<(CacheName, CacheSettings), String> {
    // A comma that a digit follows is inside a number, as in 1,000,000.
    let mut parts: Vec<String> = Vec::new();
    for part in text.split(',') {
        match parts.last_mut().filter(|last| last.contains('=')) {
            Some(last) if part.starts_with(|it: char| it.is_ascii_digit()) => {
                *last += &format!(",{part}")
            }
            _ => parts.push(part.trim().into()),
        }
    }
    let name: CacheName = parts[0].parse()?;
    if name.is_default() {
        return Err("the default cache has flags of its own, such as --max-bytes".into());
    }
    let mut settings = CacheSettings::default();
    for part in &parts[1..] {
        let (setting, value) = part.split_once('=').unwrap_or((part, ""));
        let (setting, value) = (setting.trim(), value.trim());
        let was_set = match setting {
            "max-capacity" => {
                values::count(value).map(|it| settings.limits.max_capacity.replace(it).is_some())
            }
            "max-bytes" => {
                values::size(value).map(|it| settings.limits.max_weight.replace(it).is_some())
            }
            "policy" => values::policy(value).map(|it| settings.policy.replace(it).is_some()),
            "default-ttl" => {
                values::time_or_zero(value).map(|it| settings.default_ttl.replace(it).is_some())
            }
            _ => {
                return Err(format!(
                    "{setting:?} is not a setting; they are max-capacity, max-bytes, policy and \
                     default-ttl. Each cache needs a --cache of its own"
                ));
            }
        };
        if was_set.map_err(|cause| format!("{setting}: {cause}"))? {
            return Err(format!("{setting} is given twice"));
        }
    }
    Ok((name, settings))
}

/// `NAME=FILE`
pub(super) fn token_file(text: &str) -> Result<(CacheName, PathBuf), String> {
    let parts = text.split_once('=').filter(|(_, file)| !file.is_empty());
    let (name, file) = parts.ok_or("expected NAME=FILE, such as sessions=sessions.token")?;
    Ok((name.trim().parse()?, file.into()))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::cache::{LimitChange, Policy};

    #[test]
    fn settings_are_named_as_the_flags_are() {
        let (name, settings) =
            cache("pages, max-capacity=1_000,policy=tinylfu,max-bytes=1MiB,default-ttl=5m")
                .unwrap();
        let limits = LimitChange { max_capacity: Some(1000), max_weight: Some(1 << 20) };
        let default_ttl = Some(Duration::from_secs(300));
        assert_eq!(name.as_str(), "pages");
        assert_eq!(settings, CacheSettings { limits, policy: Some(Policy::TinyLfu), default_ttl });
        assert_eq!(
            cache("a,max-capacity=1,000").map(|it| it.1.limits.max_capacity).ok(),
            values::count("1,000").ok().map(Some)
        );
    }

    #[test]
    fn a_mistake_is_named() {
        for (text, cause) in [
            ("", "a cache's name"),
            ("../up", "a cache's name"),
            ("max-bytes=1MB", "a cache's name"),
            ("default", "flags of its own"),
            ("a,b", "\"b\" is not a setting"),
            ("a,max_bytes=1MB", "they are max-capacity"),
            ("a,max-bytes", "max-bytes: "),
            ("a,max-capacity=0", "max-capacity: "),
            ("a,policy=lru,policy=lru", "given twice"),
        ] {
            assert!(cache(text).unwrap_err().contains(cause), "{text}: {:?}", cache(text));
        }
        assert!(token_file("sessions.token").unwrap_err().contains("NAME=FILE"));
    }
}
