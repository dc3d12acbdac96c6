//! Making text from the cache safe to show on a terminal.

use std::borrow::Cow;
use std::fmt::Write;

use anyhow::Result;
use serde::Serialize;

/// What a terminal might obey instead of showing: controls, and overrides of the text's direction.
pub(crate) fn is_hazard(character: char) -> bool {
    character.is_control() || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn replace_hazards(
    text: &str,
    replace: impl Fn(&mut String, char) -> std::fmt::Result,
) -> Cow<'_, str> {
    if !text.contains(is_hazard) {
        return text.into();
    }
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        let _ = if is_hazard(character) {
            replace(&mut safe, character)
        } else {
            safe.write_char(character)
        };
    }
    safe.into()
}

pub(crate) fn escape(text: &str) -> Cow<'_, str> {
    replace_hazards(text, |safe, hazard| write!(safe, "{}", hazard.escape_default()))
}

/// A key as a JSON string, which no other key is shown as.
pub(crate) fn quote(key: &str) -> String {
    let quoted = to_json(&key).unwrap_or_default();
    quoted.replace('\u{2028}', "\\u2028").replace('\u{2029}', "\\u2029")
}

/// Whether a program that reads lines could take `key` for another, or for a quoted one.
pub(crate) fn is_misread_as_line(key: &str) -> bool {
    let breaks_line =
        |it: char| it.is_control() && it != '\t' || matches!(it, '\u{2028}' | '\u{2029}');
    key.contains(breaks_line) || key.starts_with('"') && key.ends_with('"') && key.contains('\\')
}

/// On one line, and safe for a terminal: serde_json escapes only what JSON demands.
pub(crate) fn to_json(value: &impl Serialize) -> Result<String> {
    let json = serde_json::to_string(value)?;
    Ok(replace_hazards(&json, |safe, hazard| write!(safe, "\\u{:04x}", u32::from(hazard)))
        .into_owned())
}
