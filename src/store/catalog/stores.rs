//! [`Catalog`]: a server's stores, by name.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::{Mutex, MutexGuard};
use tracing::{info, warn};

use super::opener::{Opener, check_holds_path, set_aside};
use crate::cache_name::CacheName;
use crate::persist::disk::{CacheFolders, CacheSettings};
use crate::store::data::{Caller, Factory, Logged};
use crate::store::error::StoreError;
use crate::store::handle::Store;

/// Beside the default one.
pub(crate) const MAX_CACHES: usize = 256;
/// A change that waits for its turn looks this often whether its caller has left.
const TURN_WAIT: Duration = Duration::from_millis(20);

pub(crate) struct Catalog {
    pub default: Arc<Store>,
    named: ArcSwap<BTreeMap<CacheName, Arc<Store>>>,
    /// Held while a cache is made or deleted, and throughout a stop or a hand-over.
    changing: Mutex<()>,
    /// How many changes are waiting for that.
    waiting: AtomicUsize,
    /// The caches of the flags that have been deleted since the start, here or on a primary.
    deleted: Mutex<BTreeSet<CacheName>>,
    pub(super) opener: Opener,
}

impl Catalog {
    /// `stores` has the default one.
    pub fn new(opener: Opener, stores: Vec<Store>) -> Self {
        let stores = stores.into_iter().map(|store| (store.name().clone(), store.start()));
        let mut named: BTreeMap<_, _> = stores.collect();
        let default = named.remove(&CacheName::default()).expect("every server has that cache");
        let (changing, waiting, deleted) = Default::default();
        Self { default, named: ArcSwap::from_pointee(named), changing, waiting, deleted, opener }
    }

    /// For a cache other than the default one.
    pub fn find(&self, name: &[u8]) -> Result<Arc<Store>, StoreError> {
        let found = str::from_utf8(name).ok().and_then(|name| self.named.load().get(name).cloned());
        found.ok_or_else(|| StoreError::no_such_cache(name))
    }

    /// The default one is first, and the others are in the order of their names.
    pub fn stores(&self) -> Vec<Arc<Store>> {
        [self.default.clone()].into_iter().chain(self.named.load().values().cloned()).collect()
    }

    /// In all the caches together.
    pub fn entries(&self) -> usize {
        self.stores().iter().map(|store| store.dataset().len()).sum()
    }

    /// As [`Self::stores`]. None is made or deleted until the guard is dropped.
    pub fn hold(&self) -> (MutexGuard<'_, ()>, Vec<Arc<Store>>) {
        (self.changing.lock(), self.stores())
    }

    /// Whether a cache is waiting to be made or deleted.
    pub fn has_waiting_change(&self) -> bool {
        self.waiting.load(Relaxed) > 0
    }

    /// This and all that follow can block.
    pub fn create(
        &self,
        name: &CacheName,
        settings: CacheSettings,
        caller: &Caller,
    ) -> Result<Arc<Store>, StoreError> {
        settings.limits.check()?;
        let _turn = self.turn(caller)?;
        self.default.factory().check_takes_from(caller)?;
        self.add(self.opener.overridden(name, settings, CacheSettings::default()))
    }

    /// Makes the caches that the flags name, where they are missing and were not deleted.
    pub fn create_named_by_flags(&self) -> Result<(), (CacheName, StoreError)> {
        let Ok(_turn) = self.turn(&Caller::default()) else { return Ok(()) };
        let is_due = |name: &&CacheName| {
            !self.named.load().contains_key(*name) && !self.deleted.lock().contains(*name)
        };
        for name in self.opener.flags.keys().filter(is_due) {
            let factory = self.opener.factory(name, CacheSettings::default());
            self.add(factory).map_err(|error| (name.clone(), error))?;
        }
        Ok(())
    }

    /// For a server that has taken over, and so has not loaded the folders as a start does.
    pub fn set_aside_other_folders(&self) -> io::Result<()> {
        let (Some(folders), Ok(_turn)) = (&self.opener.folders, self.turn(&Caller::default()))
        else {
            return Ok(());
        };
        let is_other = |name: &&String| {
            name.parse::<CacheName>().is_ok_and(|it| !self.named.load().contains_key(&it))
        };
        folders.names()?.iter().filter(is_other).try_for_each(|name| set_aside(folders, name))
    }

    pub(super) fn add(&self, factory: Factory) -> Result<Arc<Store>, StoreError> {
        let (name, mut named) = (factory.options.name.clone(), BTreeMap::clone(&self.named.load()));
        if name.is_default() || named.contains_key(&name) {
            return Err(StoreError::CacheExists(name));
        }
        if named.len() >= MAX_CACHES {
            return Err(StoreError::TooManyCaches(MAX_CACHES));
        }
        let settings = factory.options.made_with.unwrap_or_default().encode();
        let settings = settings.map_err(StoreError::directory)?;
        let store = self.opener.create(&self.default.files.directory, factory);
        let store = store.map_err(StoreError::directory)?.start();
        store.files.mark_running();
        info!(cache = %name, "made a cache");
        store.factory().log_wide_change(&Logged::Created(settings));
        store.log_limits();
        named.insert(name, store.clone());
        self.named.store(named.into());
        Ok(store)
    }

    /// Returns how many entries it had.
    pub fn delete(&self, name: &str, caller: &Caller) -> Result<usize, StoreError> {
        let _turn = self.turn(caller)?;
        self.default.factory().check_takes_from(caller)?;
        let store = self.remove(name, caller)?;
        let entries = store.dataset().len();
        self.note_deletion(store.name());
        store.discard();
        Ok(entries)
    }

    pub(super) fn note_deletion(&self, name: &CacheName) {
        if self.opener.flags.contains_key(name) {
            self.deleted.lock().insert(name.clone());
        }
    }

    /// The store still has its entries.
    pub(super) fn remove(&self, name: &str, caller: &Caller) -> Result<Arc<Store>, StoreError> {
        if name == self.default.name().as_str() {
            return Err(StoreError::IsDefault);
        }
        let (store, folders) = (self.find(name.as_bytes())?, &self.opener.folders);
        let withdraw = |folders: &CacheFolders| {
            check_holds_path(&self.default.files.directory).and_then(|()| folders.withdraw(name))
        };
        store.delete(caller, || folders.iter().try_for_each(withdraw))?;
        let mut named = BTreeMap::clone(&self.named.load());
        named.remove(name);
        self.named.store(named.into());
        info!(cache = name, entries = store.dataset().len(), "deleted a cache");
        if let Err(error) = folders.iter().try_for_each(|it| it.purge(name)) {
            warn!(%error, "a deleted cache's files are left; the next start removes them");
        }
        Ok(store)
    }

    pub(super) fn turn(&self, caller: &Caller) -> Result<MutexGuard<'_, ()>, StoreError> {
        self.waiting.fetch_add(1, Relaxed);
        let turn = loop {
            match (self.changing.try_lock_for(TURN_WAIT), caller.check()) {
                (_, Err(left)) => break Err(left),
                (Some(turn), Ok(())) => break Ok(turn),
                (None, Ok(())) => {}
            }
        };
        self.waiting.fetch_sub(1, Relaxed);
        self.default.files.live.gate.check_open().and(turn)
    }
}
