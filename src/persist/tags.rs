//! An entry's tags as bytes, which are the same in memory, in snapshots and in the journal.
//!
//! Each tag is a byte that holds its length less one, and then its UTF-8.

pub(crate) const MAX_TAGS: usize = 128;
pub(crate) const MAX_TAG_LEN: usize = 256;

/// Sorted, with none repeated, and within the limits.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct TagList(Box<[u8]>);

/// The bytes of a [`TagList`], or none.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Tags<'a>(pub &'a [u8]);

impl TagList {
    /// `None` if there are no tags. The error names the field `tags`.
    pub fn new(tags: &[impl AsRef<str>]) -> Result<Option<Self>, String> {
        Self::check_count(tags.len())?;
        let mut tags: Vec<_> = tags.iter().map(AsRef::as_ref).collect();
        if let Some(index) = tags.iter().position(|it| it.is_empty() || it.len() > MAX_TAG_LEN) {
            let given = tags[index].len();
            return Err(format!(
                "tags[{index}]: must be 1 to {MAX_TAG_LEN} bytes, but {given} were given"
            ));
        }
        tags.sort_unstable();
        tags.dedup();
        let mut bytes = Vec::with_capacity(tags.iter().map(|tag| 1 + tag.len()).sum());
        for tag in &tags {
            bytes.push((tag.len() - 1) as u8);
            bytes.extend(tag.as_bytes());
        }
        Ok((!tags.is_empty()).then(|| Self(bytes.into())))
    }

    pub fn check_count(given: usize) -> Result<(), String> {
        let error = || format!("tags: at most {MAX_TAGS} are taken, but {given} were given");
        (given <= MAX_TAGS).then_some(()).ok_or_else(error)
    }

    /// For bytes from a file. `None` unless [`Self::new`] would have written them.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (mut len, mut previous) = (0, &b""[..]);
        for (index, tag) in Tags(bytes).iter().enumerate() {
            (index < MAX_TAGS && tag > previous && str::from_utf8(tag).is_ok()).then_some(())?;
            (len, previous) = (len + 1 + tag.len(), tag);
        }
        (len > 0 && len == bytes.len()).then(|| Self(bytes.into()))
    }

    pub fn tags(&self) -> Tags<'_> {
        Tags(&self.0)
    }
}

impl<'a> Tags<'a> {
    #[inline]
    pub fn is_empty(self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(self) -> impl Iterator<Item = &'a [u8]> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let len = usize::from(*rest.split_off_first()?) + 1;
            rest.split_off(..len)
        })
    }

    pub fn to_strings(self) -> Vec<String> {
        self.iter().map(|tag| String::from_utf8_lossy(tag).into_owned()).collect()
    }

    #[inline]
    pub fn to_list(self) -> Option<TagList> {
        (!self.is_empty()).then(|| TagList(self.0.into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tags_are_sorted_and_read_back_only_as_they_were_written() {
        let longest = "z".repeat(MAX_TAG_LEN);
        let list = TagList::new(&[&longest, "b", "ключ", "b", "a"]).unwrap().unwrap();
        assert_eq!(list.tags().to_strings(), ["a", "b", &longest, "ключ"]);
        assert_eq!(TagList::decode(&list.0), Some(list));
        let too_many: Vec<_> =
            (0..=MAX_TAGS).flat_map(|it| [1, b'0' + it as u8 / 16, b'0' + it as u8 % 16]).collect();
        for bytes in [&b""[..], b"\x01a", b"\0b\0a", b"\0a\0a", b"\0\xff", b"\0a\0", &too_many] {
            assert_eq!(TagList::decode(bytes), None, "{bytes:?}");
        }
    }

    #[test]
    fn the_error_names_the_tag_and_the_limit() {
        let error = |tags: &[String]| TagList::new(tags).unwrap_err();
        assert!(error(&["a".into(), String::new()]).starts_with("tags[1]: must be 1 to 256"));
        assert!(error(&["a".repeat(257)]).ends_with("257 were given"));
        assert!(error(&vec!["a".into(); 129]).contains("at most 128"));
    }
}
