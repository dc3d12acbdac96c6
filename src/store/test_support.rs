//! A store on a simulated disk.

use std::sync::Arc;
use std::time::Duration;

use super::*;
use crate::Clock;
use crate::persist::disk::{Directory, SimulatedDisk};
use crate::persist::tags::TagList;

pub const MODES: [JournalMode; 3] = [JournalMode::Off, JournalMode::Write, JournalMode::Fsync];

pub fn options(journal: JournalMode) -> Options {
    Options {
        name: Default::default(),
        made_with: None,
        span: tracing::Span::none(),
        max_watchers: 64,
        max_listings: 4,
        limits: Default::default(),
        policy: None,
        default_ttl: None,
        is_persistent: true,
        snapshot_keep: 2,
        max_snapshot_age: None,
        journal,
        journal_max_size: 1000,
        clock: Clock::manual(),
        budgets: Default::default(),
    }
}

pub fn open(disk: &SimulatedDisk, options: &Options) -> anyhow::Result<Store> {
    let store = Store::recover(
        Directory::open(Arc::new(disk.clone()))?.into(),
        Factory::new(options.clone(), None),
    )?;
    store.files.mark_running();
    Ok(store)
}

/// On a disk of its own.
pub fn store(journal: JournalMode) -> Store {
    open(&SimulatedDisk::default(), &options(journal)).unwrap()
}

pub fn get(key: &str) -> Op {
    Op::Get { key: key.into(), options: None }
}

pub fn put(key: &str, value: &str) -> Op {
    put_if(key, value, None)
}

pub fn put_if(key: &str, value: &str, condition: impl Into<Option<Condition>>) -> Op {
    let record = Record::new(key, Some(value.as_bytes())).unwrap();
    Op::Put { record, ttl: None, keep_ttl: false, condition: condition.into() }
}

pub fn tagged_record(key: &str, value: &str, tags: &[&str]) -> Record {
    let (record, tags) = (Record::new(key, Some(value.as_bytes())).unwrap(), TagList::new(tags));
    record.with_tags(tags.unwrap().as_ref().map(TagList::tags).unwrap_or_default())
}

pub fn put_tagged(key: &str, value: &str, tags: &[&str]) -> Op {
    Op::Put { record: tagged_record(key, value, tags), ttl: None, keep_ttl: false, condition: None }
}

pub fn invalidate(tags: &[&str]) -> Op {
    Op::Invalidate { tags: TagList::new(tags).unwrap().unwrap(), scope: None }
}

/// "key=value", then "#tag" for each tag, and "~" if it expires.
pub fn show(record: &Record, expires: bool) -> String {
    let value = record.value().map_or("null".into(), String::from_utf8_lossy);
    let tags: String = record.tags().to_strings().iter().map(|tag| format!("#{tag}")).collect();
    format!("{}={value}{tags}{}", record.key(), if expires { "~" } else { "" })
}

pub fn set_ttl(key: &str, seconds: impl Into<Option<u64>>) -> Op {
    Op::SetTtl { key: key.into(), ttl: seconds.into().map(Duration::from_secs) }
}

pub fn remove(key: &str) -> Op {
    Op::Remove { key: key.into(), condition: None }
}

impl Store {
    pub fn execute_now(&self, mut ops: Vec<Op>) -> data::Executed {
        self.execute_here(&mut ops, None)
    }

    /// Waits out a clear on another thread.
    pub fn execute_one(&self, op: Op) -> Outcome {
        let mut tries = std::iter::repeat_with(|| self.execute_now(vec![op.clone()]));
        let executed = tries.find(|it| !matches!(it, Err(StoreError::Paused))).unwrap();
        executed.unwrap().remove(0).unwrap()
    }

    /// Whether all of it was acknowledged.
    pub fn run(&self, ops: impl IntoIterator<Item = Op>) -> bool {
        self.execute_now(ops.into_iter().collect()).unwrap().iter().all(Result::is_ok)
    }

    /// `None` on a hit, or if another caller has it.
    pub fn lease(&self, key: &str, time: Duration) -> Option<LeaseToken> {
        let options = Some(GetOptions { lease: Some(time), ..Default::default() }.into());
        match self.execute_one(Op::Get { key: key.into(), options }).lease? {
            LeaseAnswer::Granted(token) => Some(token),
            LeaseAnswer::Loading(_) => None,
        }
    }

    /// Each entry as [`show`] gives it, from most to least recent.
    pub fn contents(&self) -> Vec<String> {
        let listing = self.dataset().list(Default::default(), &Default::default());
        listing
            .map(|it| show(&it.data, it.expiry.deadline != crate::cache::Moment::NEVER))
            .collect()
    }
}
