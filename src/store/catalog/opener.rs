//! [`Opener`]: from a cache's name to its options, its folder and its store.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tracing::{error_span, warn};

use crate::cache_name::CacheName;
use crate::persist::disk::{CacheFolders, CacheSettings, Directory, LockedDirectory, NoDisk};
use crate::store::data::{ChangeLog, Factory, MemoryLimit};
use crate::store::handle::Store;
use crate::store::options::Options;

pub(crate) struct Opener {
    /// The default cache's. The others differ only in their own settings.
    pub options: Options,
    pub memory: Option<Arc<dyn MemoryLimit>>,
    /// `None` outside a cluster.
    pub log: Option<Arc<ChangeLog>>,
    /// `None` if the server keeps no files.
    pub folders: Option<CacheFolders>,
    /// The caches that the flags name, with the settings that override their saved ones.
    pub flags: BTreeMap<CacheName, CacheSettings>,
}

impl Opener {
    pub fn default_factory(&self) -> Factory {
        Factory::new(self.options.clone(), self.memory.clone()).with_log(self.log.clone())
    }

    /// For a named cache that has these settings, unless a flag says otherwise.
    pub fn factory(&self, name: &CacheName, saved: CacheSettings) -> Factory {
        self.overridden(name, saved, self.flags.get(name).copied().unwrap_or_default())
    }

    pub(super) fn overridden(
        &self,
        name: &CacheName,
        saved: CacheSettings,
        flag: CacheSettings,
    ) -> Factory {
        let settings = saved.changed(flag);
        let options = Options {
            name: name.clone(),
            made_with: Some(settings),
            // At this level, so that no filter hides it from a line that is shown.
            span: error_span!(parent: None, "cache", cache = %name),
            limits: flag.limits,
            policy: flag.policy,
            default_ttl: settings.default_ttl,
            ..self.options.clone()
        };
        Factory::new(options, self.memory.clone()).with_log(self.log.clone())
    }

    /// The caches that have folders, with their settings.
    pub(super) fn saved(&self) -> Result<Vec<(CacheName, CacheSettings)>> {
        let (Some(folders), mut saved) = (&self.folders, Vec::new()) else { return Ok(Vec::new()) };
        for folder in folders.names()? {
            let path = folders.path(&folder);
            let Some(name) = folder.parse().ok().filter(|name: &CacheName| !name.is_default())
            else {
                warn!(path = %path.display(), "ignoring a folder whose name no cache can have");
                continue;
            };
            let settings = folders.settings(&folder).with_context(|| {
                format!(
                    "cannot read the file `settings` in {}; remove it, and give the cache's default \
                     TTL again with --cache",
                    path.display()
                )
            })?;
            if settings.is_none() {
                warn!(
                    cache = folder,
                    "its file `settings` is gone, so it has only the default TTL that --cache gives"
                );
            }
            saved.push((name, settings.unwrap_or_default()));
        }
        Ok(saved)
    }

    /// For a named cache that has a folder in `server`.
    pub(super) fn open(&self, server: &Arc<Directory>, factory: Factory) -> Result<Store> {
        let directory = match &self.folders {
            Some(folders) => {
                let disk = lock(&folders.path(factory.options.name.as_str()))?;
                let settings = factory.options.made_with.unwrap_or_default();
                Directory::open(Arc::new(disk))?.within(server.clone(), settings)
            }
            None => Directory::inherit(Arc::new(NoDisk)),
        };
        Store::recover(directory.into(), factory)
    }

    /// Makes a named cache's folder, and opens it. After an error there is no such cache.
    pub fn create(&self, server: &Arc<Directory>, factory: Factory) -> io::Result<Store> {
        let Options { name, made_with, .. } = factory.options.clone();
        if let Some(folders) = &self.folders {
            check_holds_path(server)?;
            set_aside(folders, name.as_str())?;
            folders.create(name.as_str(), &made_with.unwrap_or_default())?;
        }
        self.open(server, factory).map_err(|error| {
            let _ = self.remove_folder(name.as_str());
            let kind = error.downcast_ref().map_or(io::ErrorKind::Other, io::Error::kind);
            io::Error::new(kind, format!("{error:#}"))
        })
    }

    /// For a start that drops what it has copied from another server.
    pub fn remove_all_folders(&self) -> io::Result<()> {
        let names = self.folders.as_ref().map_or(Ok(Vec::new()), CacheFolders::names)?;
        let mut caches =
            names.iter().filter(|name| name.parse::<CacheName>().is_ok_and(|it| !it.is_default()));
        caches.try_for_each(|name| self.remove_folder(name))
    }

    /// Call this before the first folder of a copy from another node, and [`Self::end_warming`]
    /// once the default cache, which must come last, is saved or has failed.
    pub fn begin_warming(&self) -> io::Result<()> {
        self.folders.iter().try_for_each(|it| it.set_warming(true))
    }

    /// Removes the folders of a copy that is not whole. A start does so too, after a crash.
    pub fn end_warming(&self) -> io::Result<()> {
        let Some(folders) = self.folders.as_ref().filter(|it| it.is_warming()) else {
            return Ok(());
        };
        if folders.survey(None).0.is_none() {
            self.remove_all_folders()?;
        }
        folders.set_warming(false)
    }

    fn remove_folder(&self, name: &str) -> io::Result<()> {
        self.folders.iter().try_for_each(|it| it.withdraw(name).and_then(|()| it.purge(name)))
    }
}

/// What is at the path may be another server's, and the folders are found by their paths.
pub(super) fn check_holds_path(server: &Directory) -> io::Result<()> {
    let error = || io::Error::other("the server's directory was deleted or replaced; try again");
    server.holds_path().then_some(()).ok_or_else(error)
}

/// Such a folder has missed what was done meanwhile, as under a release without named caches.
pub(super) fn set_aside(folders: &CacheFolders, name: &str) -> io::Result<()> {
    if let Some(path) = folders.set_aside(name)? {
        warn!(path = %path.display(), "set aside a folder that belongs to no cache of this server");
    }
    Ok(())
}

/// A process that has just been killed may give up its directory before the folders in it.
fn lock(folder: &Path) -> io::Result<LockedDirectory> {
    let until = Instant::now() + Duration::from_secs(1);
    loop {
        match LockedDirectory::open(folder) {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy && Instant::now() < until => {
                std::thread::sleep(Duration::from_millis(10));
            }
            locked => return locked,
        }
    }
}
