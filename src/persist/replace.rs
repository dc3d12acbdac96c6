//! Replacing a file whole and durably, or not at all.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::error::io_context;
use super::sync::sync_directory;

const TEMPORARY_PREFIX: &str = ".warmcache-save-";
const TEMPORARY_SUFFIX: &str = ".tmp";
/// The most symbolic links to follow, as on Linux.
const MAX_LINKS: usize = 40;

/// The replacements of one file that are under way in this process, numbered as they began.
#[derive(Default)]
struct Turns {
    begun: AtomicU64,
    /// The number of the replacement whose contents the file has now.
    placed: Mutex<u64>,
}

static TURNS: Mutex<BTreeMap<PathBuf, Weak<Turns>>> = Mutex::new(BTreeMap::new());

fn turns_for(target: &Path) -> Arc<Turns> {
    let mut all = TURNS.lock();
    all.retain(|_, turns| turns.strong_count() > 0);
    let known = all.entry(target.into()).or_default();
    let turns = known.upgrade().unwrap_or_default();
    *known = Arc::downgrade(&turns);
    turns
}

/// Has `write` fill a private temporary file, and puts that at `path` durably if all went well.
/// If a replacement that began later has got there first, that one stays.
pub(crate) fn replace_file<T, E: From<io::Error>>(
    path: &Path,
    write: impl FnOnce(&mut File) -> Result<T, E>,
) -> Result<T, E> {
    let failed = io_context("write", path);
    let target = resolve(path).map_err(&failed)?;
    let (directory, turns) = (directory_of(&target), turns_for(&target));
    let turn = turns.begun.fetch_add(1, SeqCst) + 1;

    let mut builder = tempfile::Builder::new();
    let builder = builder.prefix(TEMPORARY_PREFIX).suffix(TEMPORARY_SUFFIX);
    let mut temporary = builder.tempfile_in(directory).map_err(&failed)?;
    // The lock tells `remove_abandoned` that the file is in use. Without locks, it removes nothing.
    let _ = temporary.as_file().lock();
    let result = write(temporary.as_file_mut())?;
    temporary.as_file().sync_all().map_err(&failed)?;
    let mut placed = turns.placed.lock();
    if *placed < turn {
        temporary.persist(&target).map_err(|error| failed(error.error))?;
        *placed = turn;
    }
    drop(placed);
    // Only Unix can sync a directory, and only Unix needs to.
    if cfg!(unix) {
        let synced = File::open(directory).and_then(|directory| sync_directory(&directory));
        synced.map_err(io_context("sync the directory of", path))?;
    }
    Ok(result)
}

/// The one name of the file that `path` leads to through any symbolic links. It need not exist yet.
pub(super) fn resolve(path: &Path) -> io::Result<PathBuf> {
    let mut path = path.to_owned();
    for _ in 0..MAX_LINKS {
        match path.symlink_metadata() {
            Ok(found) if found.is_symlink() => {
                #[cfg(unix)]
                check_link_owner(&found, directory_of(&path))?;
                path = directory_of(&path).join(path.read_link()?);
            }
            // A rename would destroy a pipe, or a device such as /dev/null.
            Ok(found) if !found.is_file() => {
                return Err(io::Error::other("it is not a regular file"));
            }
            _ => {
                let name = path.file_name().ok_or_else(|| io::Error::other("it names no file"))?;
                return Ok(directory_of(&path).canonicalize()?.join(name));
            }
        }
    }
    Err(io::Error::other("its symbolic links run in a circle"))
}

/// Linux's `protected_symlinks` rule. Without it, anyone could aim a save in /tmp at any file.
#[cfg(unix)]
fn check_link_owner(link: &fs::Metadata, directory: &Path) -> io::Result<()> {
    use std::os::unix::fs::MetadataExt;

    const STICKY_AND_OPEN_TO_ALL: u32 = 0o1002;
    let directory = directory.metadata()?;
    let is_shared = directory.mode() & STICKY_AND_OPEN_TO_ALL == STICKY_AND_OPEN_TO_ALL;
    if is_shared && ![nix::unistd::geteuid().as_raw(), directory.uid()].contains(&link.uid()) {
        let reason = "it is another user's symbolic link, in a directory that all can write to";
        return Err(io::Error::new(io::ErrorKind::PermissionDenied, reason));
    }
    Ok(())
}

/// Removes the temporary files that killed processes have left in a directory, as far as it can.
pub(super) fn remove_abandoned(directory: &Path) {
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        let name = entry.file_name();
        let is_ours = name.to_str().is_some_and(|name| {
            name.starts_with(TEMPORARY_PREFIX) && name.ends_with(TEMPORARY_SUFFIX)
        });
        // Skip an empty file: a save may have just created it, and not locked it yet.
        if is_ours
            && entry.metadata().is_ok_and(|found| found.is_file() && found.len() > 0)
            && File::open(entry.path()).is_ok_and(|file| file.try_lock().is_ok())
        {
            let _ = fs::remove_file(entry.path());
        }
    }
}

pub(super) fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
