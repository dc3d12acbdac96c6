//! The folders of the named caches, which are `caches/NAME` in the server's directory.
//!
//! A cache exists exactly while its folder has that name. So a folder is filled under a name that
//! begins with a dot, and gets such a name again before it is emptied.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::names::{FileKind, SETTINGS};
use super::owner::give_to_owner_of;
use super::settings::CacheSettings;
use crate::persist::error::{SnapshotError, io_context};
use crate::persist::snapshot::{Header, Reader};
use crate::persist::sync::sync_directory;

const CACHES: &str = "caches";
const UNFINISHED: &str = ".unfinished-";
const SET_ASIDE: &str = ".set-aside-";
/// This file is there while the folders are copies from a node that are not all made yet.
const WARMING: &str = ".warming";

/// The caller holds the server's directory.
pub(crate) struct CacheFolders {
    server: PathBuf,
}

impl CacheFolders {
    pub fn of(server: &Path) -> Self {
        Self { server: server.into() }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.server.join(CACHES).join(name)
    }

    /// Also removes what a crash has left unfinished.
    pub fn names(&self) -> io::Result<Vec<String>> {
        let (caches, mut names) = (self.server.join(CACHES), Vec::new());
        let entries = match fs::read_dir(&caches) {
            Err(error) if is_absent(&error) => return Ok(names),
            entries => entries.map_err(io_context("list", &caches))?,
        };
        for entry in entries {
            let entry = entry.map_err(io_context("list", &caches))?;
            let name = entry.file_name().to_string_lossy().into_owned();
            if name.starts_with(UNFINISHED) {
                remove_all(&entry.path())?;
            } else if entry.path().is_dir() && !name.starts_with(SET_ASIDE) {
                names.push(name);
            }
        }
        Ok(names)
    }

    /// `None` if the folder has no such file.
    pub fn settings(&self, name: &str) -> Result<Option<CacheSettings>, SnapshotError> {
        match File::open(self.path(name).join(SETTINGS)) {
            Err(error) if is_absent(&error) => Ok(None),
            file => CacheSettings::read(file?).map(Some),
        }
    }

    pub fn create(&self, name: &str, settings: &CacheSettings) -> io::Result<()> {
        let (caches, draft) = (self.server.join(CACHES), self.unfinished(name));
        let create = || {
            self.make_parent()?;
            remove_all(&draft)?;
            let folder = self.make_folder(&draft)?;
            let mut file = File::options()
                .write(true)
                .create_new(true)
                .mode(0o600)
                .open(draft.join(SETTINGS))?;
            give_to_owner_of(&self.server.metadata()?, &file);
            file.write_all(&settings.encode()?)?;
            file.sync_data()?;
            sync_directory(&folder)?;
            fs::rename(&draft, self.path(name))?;
            sync_directory(&File::open(&caches)?).inspect_err(|_| _ = self.withdraw(name))
        };
        create()
            .map_err(io_context("create", &self.path(name)))
            .inspect_err(|_| _ = remove_all(&draft))
    }

    /// After this the cache no longer exists, and [`Self::purge`] frees its space. After an error it
    /// still does.
    pub fn withdraw(&self, name: &str) -> io::Result<()> {
        let (path, aside) = (self.path(name), self.unfinished(name));
        let withdraw = || {
            remove_all(&aside)?;
            match fs::rename(&path, &aside) {
                Err(error) if is_absent(&error) => return Ok(()),
                renamed => renamed?,
            }
            let synced = File::open(self.server.join(CACHES)).and_then(|it| sync_directory(&it));
            synced.inspect_err(|_| _ = fs::rename(&aside, &path))
        };
        withdraw().map_err(io_context("remove", &path))
    }

    pub fn purge(&self, name: &str) -> io::Result<()> {
        remove_all(&self.unfinished(name))
    }

    /// For a folder that no cache of this server has: it keeps the files, but no start loads them.
    /// Gives their new place, if there were any.
    pub fn set_aside(&self, name: &str) -> io::Result<Option<PathBuf>> {
        let (path, aside) = (self.path(name), self.path(&format!("{SET_ASIDE}{name}")));
        if !path.is_dir() {
            return Ok(None);
        }
        remove_all(&aside)?;
        fs::rename(&path, &aside).map_err(io_context("rename", &path))?;
        sync_directory(&File::open(self.server.join(CACHES))?).map(|()| Some(aside))
    }

    pub fn is_warming(&self) -> bool {
        self.path(WARMING).exists()
    }

    pub fn set_warming(&self, is_on: bool) -> io::Result<()> {
        let path = self.path(WARMING);
        let set = || match is_on {
            true => self.make_parent().and_then(|()| File::create(&path).map(drop)),
            false => fs::remove_file(&path),
        };
        if self.is_warming() != is_on {
            set().map_err(io_context("change", &path))?;
            sync_directory(&File::open(self.server.join(CACHES))?)?;
        }
        Ok(())
    }

    /// Without locking the folder: the header and the size of its newest snapshot, and the size of
    /// its journal. `None` names the server's own directory.
    pub fn survey(&self, name: Option<&str>) -> (Option<(Header, u64)>, u64) {
        let folder = name.map_or(self.server.clone(), |name| self.path(name));
        let numbered = |kind: FileKind| {
            fs::read_dir(&folder).into_iter().flatten().flatten().filter_map(move |entry| {
                let sequence = kind.sequence_of(entry.file_name().to_str()?)?;
                Some((sequence, entry.metadata().ok()?.len(), entry.path()))
            })
        };
        let newest = numbered(FileKind::Snapshot).max();
        let base = newest.as_ref().map_or(0, |newest| newest.0);
        let journal = numbered(FileKind::Segment).filter(|it| it.0 >= base).map(|it| it.1).sum();
        let header = |path| Some(Reader::open(File::open(path).ok()?).ok()?.header);
        (newest.and_then(|(_, len, path)| Some((header(path)?, len))), journal)
    }

    fn unfinished(&self, name: &str) -> PathBuf {
        self.path(&format!("{UNFINISHED}{name}"))
    }

    fn make_parent(&self) -> io::Result<()> {
        let caches = self.server.join(CACHES);
        if !caches.is_dir() {
            self.make_folder(&caches)?;
        }
        sync_directory(&File::open(&self.server)?)
    }

    fn make_folder(&self, path: &Path) -> io::Result<File> {
        fs::DirBuilder::new().mode(0o700).create(path)?;
        let folder = File::open(path)?;
        give_to_owner_of(&self.server.metadata()?, &folder);
        Ok(folder)
    }
}

fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

/// It follows no link.
fn remove_all(path: &Path) -> io::Result<()> {
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.map_err(io_context("remove", path)),
    }
}
