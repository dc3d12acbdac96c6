//! A store on a simulated disk.

use std::sync::Arc;
use std::time::Duration;

use super::data::{GetOptions, LeaseAnswer, LeaseToken, Op, Record};
use super::durable::Store;
use super::options::{JournalMode, Options};
use crate::Clock;
use crate::persist::disk::{Directory, SimulatedDisk};

pub fn options(journal: JournalMode) -> Options {
    Options {
        limits: Default::default(),
        policy: None,
        default_ttl: None,
        is_persistent: true,
        snapshot_keep: 2,
        max_snapshot_age: None,
        journal,
        journal_max_size: 1000,
        clock: Clock::manual(),
        watchers: Arc::default(),
        changed_keys: Arc::default(),
        memory: None,
    }
}

pub fn open(disk: &SimulatedDisk, options: &Options) -> anyhow::Result<Store> {
    let store = Store::recover(Directory::open(Arc::new(disk.clone()))?, options.clone())?;
    store.mark_running();
    Ok(store)
}

pub fn put(key: &str, value: &str) -> Op {
    Op::Put {
        record: Record::new(key, Some(value.as_bytes())).unwrap(),
        ttl: None,
        keep_ttl: false,
        condition: None,
    }
}

pub fn remove(key: &str) -> Op {
    Op::Remove { key: key.into(), condition: None }
}

impl Store {
    /// Whether all of it was acknowledged.
    pub fn run(&self, ops: impl IntoIterator<Item = Op>) -> bool {
        self.execute(ops.into_iter().collect()).unwrap().iter().all(Result::is_ok)
    }

    /// `None` on a hit, or if another caller has it.
    pub fn lease(&self, key: &str, time: Duration) -> Option<LeaseToken> {
        let options = Some(GetOptions { lease: Some(time), ..Default::default() }.into());
        let mut outcomes = self.execute(vec![Op::Get { key: key.into(), options }]).unwrap();
        match outcomes.remove(0).unwrap().lease? {
            LeaseAnswer::Granted(token) => Some(token),
            LeaseAnswer::Loading(_) => None,
        }
    }

    /// "key=value", with "~" after an entry that expires, from most to least recent.
    pub fn contents(&self) -> Vec<String> {
        let mut contents = Vec::new();
        for listed in self.dataset().list("") {
            let (record, timed) =
                (listed.data, listed.expiry.deadline != crate::cache::Moment::NEVER);
            let value = record.value().map_or("null".into(), String::from_utf8_lossy);
            contents.push(format!("{}={value}{}", record.key(), if timed { "~" } else { "" }));
        }
        contents
    }
}
