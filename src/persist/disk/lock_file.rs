//! The file whose lock keeps out servers on other machines. NFS shares the lock of a regular file
//! between its clients, but keeps that of a directory on the client that took it.
//!
//! The file is empty, and is never removed: two servers could then each lock a file of that name.

use std::fs::{File, Permissions, TryLockError};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, openat};
use nix::sys::stat::{Mode, fstatat};
use nix::unistd::{UnlinkatFlags, unlinkat};
use tracing::warn;

use super::files::is_out_of_space;
use super::names::LOCK;
use super::owner::give_to_owner_of;

/// Returns the locked file, or `None` if the disk is too full to make it. That is `held` if the name
/// still leads to it. The error is of the kind `ResourceBusy` if another process has the lock.
pub(super) fn lock(directory: &File, held: Option<&File>) -> io::Result<Option<File>> {
    if let Some(held) = held.filter(|held| has_the_name(directory, held)) {
        return held.try_clone().map(Some);
    }
    let file = match open_or_create(directory) {
        Err(error) if is_out_of_space(&error) => return Ok(None),
        file => file?,
    };
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => Err(busy()),
        Err(TryLockError::Error(error)) if has_no_locks(&error) => {
            warn!(%error, "cannot lock {LOCK}, so a server on another machine is not kept out");
            Ok(Some(file))
        }
        Err(TryLockError::Error(error)) => Err(error),
        Ok(()) => Ok(Some(file)),
    }
}

#[allow(clippy::unnecessary_cast, reason = "the types differ between systems")]
fn has_the_name(directory: &File, file: &File) -> bool {
    let named = fstatat(directory, LOCK, AtFlags::AT_SYMLINK_NOFOLLOW);
    named.is_ok_and(|named| {
        let named = (named.st_dev as u64, named.st_ino as u64);
        file.metadata().is_ok_and(|file| (file.dev(), file.ino()) == named)
    })
}

/// For writing, without which NFS gives no exclusive lock.
fn open_or_create(directory: &File) -> io::Result<File> {
    match open(directory, OFlag::O_RDWR) {
        Err(Errno::ENOENT) => create(directory),
        Err(Errno::EACCES) => {
            // Another user has left it. A shared lock needs only reading, and shows that it is free.
            let left = open(directory, OFlag::O_RDONLY)?;
            if let Err(TryLockError::WouldBlock) = left.try_lock_shared() {
                return Err(busy());
            }
            unlinkat(directory, LOCK, UnlinkatFlags::NoRemoveDir)?;
            create(directory)
        }
        file => Ok(file?),
    }
}

fn create(directory: &File) -> io::Result<File> {
    match open(directory, OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_EXCL) {
        Err(Errno::EEXIST) => Ok(open(directory, OFlag::O_RDWR)?),
        file => {
            let file = file?;
            // Whatever the umask, so that a later owner of the directory can test the lock.
            let _ = file.set_permissions(Permissions::from_mode(0o644));
            give_to_owner_of(&directory.metadata()?, &file);
            Ok(file)
        }
    }
}

/// It follows no link, and does not wait if someone has put a pipe there.
fn open(directory: &File, flags: OFlag) -> nix::Result<File> {
    let flags = flags | OFlag::O_NOFOLLOW | OFlag::O_NONBLOCK | OFlag::O_CLOEXEC;
    openat(directory, LOCK, flags, Mode::S_IRUSR | Mode::S_IWUSR).map(File::from)
}

fn has_no_locks(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::Unsupported || error.raw_os_error() == Some(Errno::ENOLCK as i32)
}

fn busy() -> io::Error {
    let cause = "it is in use by another warmcache process, perhaps on another machine";
    io::Error::new(io::ErrorKind::ResourceBusy, cause)
}
