//! What fills a cache: its bytes, entries and hit rates by key prefix, and its largest entries.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};

/// Beyond this many prefixes, or this many bytes of them, the smaller half is put with the others.
const MAX_GROUPS: usize = 2048;
const MAX_GROUP_BYTES: usize = 128 << 10;
/// A separator counts only within this many bytes of a key, which is all that a sampled get keeps.
pub(super) const LONGEST_PREFIX: usize = 256;

pub(crate) struct UsageQuery {
    /// Only keys under it count, and a group's prefix goes on to the next separator after it.
    pub prefix: String,
    pub separators: String,
    /// Of the groups, and likewise of the entries.
    pub limit: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct GroupUsage {
    pub entries: u64,
    pub bytes: u64,
    pub sampled_gets: u64,
    /// The gets that those samples stand for.
    pub gets: u64,
    pub hits: u64,
}

pub(crate) struct Usage {
    pub total: GroupUsage,
    /// The most bytes first, and then the most gets.
    pub groups: Vec<(String, GroupUsage)>,
    /// All that is in no group.
    pub others: GroupUsage,
    /// Keys with their weights, the greatest first.
    pub largest: Vec<(String, u64)>,
}

pub(crate) struct UsageCount<'a> {
    query: &'a UsageQuery,
    total: GroupUsage,
    groups: HashMap<String, GroupUsage>,
    group_bytes: usize,
    largest: BinaryHeap<Reverse<(u64, String)>>,
}

impl GroupUsage {
    fn combine(&mut self, other: &Self, with: fn(u64, u64) -> u64) {
        (self.entries, self.bytes) =
            (with(self.entries, other.entries), with(self.bytes, other.bytes));
        (self.gets, self.hits) = (with(self.gets, other.gets), with(self.hits, other.hits));
        self.sampled_gets = with(self.sampled_gets, other.sampled_gets);
    }
}

impl<'a> UsageCount<'a> {
    pub fn new(query: &'a UsageQuery) -> Self {
        let (total, groups, group_bytes, largest) = Default::default();
        Self { query, total, groups, group_bytes, largest }
    }

    pub fn add_entry(&mut self, key: &str, bytes: u64) {
        let is_large = |largest: &BinaryHeap<Reverse<(u64, _)>>| {
            largest.len() < self.query.limit || largest.peek().is_some_and(|it| bytes > it.0.0)
        };
        if key.starts_with(&self.query.prefix) && is_large(&self.largest) {
            self.largest.push(Reverse((bytes, key.into())));
            if self.largest.len() > self.query.limit {
                self.largest.pop();
            }
        }
        self.add(key, GroupUsage { entries: 1, bytes, ..Default::default() });
    }

    /// For one sample, which stands for `gets`. Call it once all the entries have been added.
    pub fn add_get(&mut self, key: &str, gets: u64, is_hit: bool) {
        let hits = if is_hit { gets } else { 0 };
        self.add(key, GroupUsage { sampled_gets: 1, gets, hits, ..Default::default() });
    }

    fn add(&mut self, key: &str, usage: GroupUsage) {
        if !key.starts_with(&self.query.prefix) {
            return;
        }
        self.total.combine(&usage, u64::saturating_add);
        let prefix = self.group_of(key);
        if let Some(group) = self.groups.get_mut(prefix) {
            return group.combine(&usage, u64::saturating_add);
        }
        if self.groups.len() >= MAX_GROUPS || self.group_bytes >= MAX_GROUP_BYTES {
            let kept = self.groups.len() / 2;
            self.groups = self.take_largest_groups(kept).into_iter().collect();
            self.group_bytes = self.groups.keys().map(String::len).sum();
        }
        self.group_bytes += prefix.len();
        self.groups.insert(prefix.into(), usage);
    }

    /// Separators that come first, as in Django's `:1:`, are passed over.
    fn group_of<'k>(&self, key: &'k str) -> &'k str {
        let (start, is_separator) =
            (self.query.prefix.len(), |it| self.query.separators.contains(it));
        let within = &key[start..key.floor_char_boundary(LONGEST_PREFIX).max(start)];
        let mut rest = within.char_indices().skip_while(|&(_, it)| is_separator(it));
        let end = rest.find(|&(_, it)| is_separator(it)).map_or(0, |(at, it)| at + it.len_utf8());
        &key[..start + end]
    }

    fn take_largest_groups(&mut self, count: usize) -> Vec<(String, GroupUsage)> {
        let mut groups: Vec<_> = self.groups.drain().collect();
        groups.sort_unstable_by(|(a, x), (b, y)| (y.bytes, y.gets, a).cmp(&(x.bytes, x.gets, b)));
        groups.truncate(count);
        groups
    }

    pub fn finish(mut self) -> Usage {
        let (groups, mut others) = (self.take_largest_groups(self.query.limit), self.total);
        groups.iter().for_each(|(_, group)| others.combine(group, u64::saturating_sub));
        let largest = self.largest.into_sorted_vec().into_iter();
        let largest = largest.map(|Reverse((bytes, key))| (key, bytes)).collect();
        Usage { total: self.total, groups, others, largest }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn query(prefix: &str, limit: usize) -> UsageQuery {
        UsageQuery { prefix: prefix.into(), separators: ":/→".into(), limit }
    }

    #[test]
    fn a_group_ends_at_the_first_separator_after_the_prefix() {
        let far = format!("{}:a", "é".repeat(LONGEST_PREFIX));
        for (prefix, key, group) in [
            ("", "user:1:name", "user:"),
            ("user:", "user:1:name", "user:1:"),
            ("user", "user:1:name", "user:1:"),
            ("", ":1:views/a", ":1:"),
            ("", "a→b", "a→"),
            ("", "plain", ""),
            ("user:", "user:1", "user:"),
            ("", &far, ""),
            (&far, &far, &far),
        ] {
            assert_eq!(UsageCount::new(&query(prefix, 1)).group_of(key), group);
        }
    }

    #[test]
    fn large_groups_stand_out_among_very_many_and_all_adds_up() {
        let query = query("", 2);
        let mut count = UsageCount::new(&query);
        for number in 0..20_000 {
            count.add_entry(&format!("{number}:a"), 100);
            if number % 1000 == 0 {
                count.add_entry(&format!("report:{number}"), 1_000_000 + number);
            }
            assert!(count.groups.len() <= MAX_GROUPS);
        }
        count.add_get("report:0", 3, true);
        count.add_get("report:x", 1, false);
        let Usage { total, groups, others, largest } = count.finish();
        let reports =
            GroupUsage { entries: 20, bytes: 20_190_000, sampled_gets: 2, gets: 4, hits: 3 };
        assert_eq!(groups[0], ("report:".into(), reports));
        assert_eq!((total.entries, others.entries, others.bytes), (20_020, 19_999, 1_999_900));
        assert_eq!(
            largest,
            [("report:19000".into(), 1_019_000), ("report:18000".into(), 1_018_000)]
        );
    }
}
