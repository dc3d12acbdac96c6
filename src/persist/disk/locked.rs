//! The real disk: a directory that one process holds.

use std::fs::{self, File, Metadata, TryLockError};
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::ArcSwapOption;
use nix::dir::Dir;
use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, openat, renameat};
use nix::sys::stat::{Mode, SFlag, fstatat};
use nix::sys::statvfs::fstatvfs;
use nix::unistd::{UnlinkatFlags, geteuid, unlinkat};
use parking_lot::Mutex;

use super::files::{Disk, DiskFile, FileInfo};
use super::lock_file;
use super::names::{LOCK, is_of_interest};
use super::owner::give_to_owner_of;
use crate::persist::error::io_context;
use crate::persist::sync::sync_directory;

/// A real directory, held exclusively for as long as this lives. The OS releases both of its locks
/// however the process ends.
pub(crate) struct LockedDirectory {
    path: PathBuf,
    /// Carries the lock that no deletion can undo, and that earlier releases know. Files are reached
    /// through it and not by the path, which may come to name a directory that another server holds.
    handle: ArcSwapOption<File>,
    /// Carries the lock that other machines see. `None` while the disk is too full to make it.
    lock_file: Mutex<Option<File>>,
    /// Set once another server is found to have the lock file.
    is_lost: AtomicBool,
    identity: (u64, u64),
}

fn identity(directory: &Metadata) -> (u64, u64) {
    (directory.dev(), directory.ino())
}

/// Makes the directory if need be.
fn open_directory(path: &Path) -> io::Result<File> {
    let failed = io_context("use the snapshot directory", path);
    let created: Vec<_> = path.ancestors().take_while(|path| !path.exists()).collect();
    fs::DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(|error| {
        let is_file = error.kind() == io::ErrorKind::AlreadyExists;
        failed(if is_file { io::ErrorKind::NotADirectory.into() } else { error })
    })?;
    for new in created {
        File::open(new.join("..")).and_then(|parent| sync_directory(&parent)).or_else(|error| {
            // The parent need not be readable for the directory to be usable.
            if new.as_os_str().is_empty() || error.kind() == io::ErrorKind::PermissionDenied {
                return Ok(());
            }
            Err(failed(error))
        })?;
    }
    File::open(path).map_err(&failed)
}

impl LockedDirectory {
    pub fn open(path: &Path) -> io::Result<Self> {
        Self::lock(path, open_directory(path)?, None)
    }

    /// Takes what [`Disk::share_lock`] and [`Disk::share_lock_file`] gave another process, if `path`
    /// leads to that directory.
    pub fn inherit(path: &Path, shared: OwnedFd, lock_file: Option<OwnedFd>) -> io::Result<Self> {
        let directory = Self::lock(path, shared.into(), lock_file.map(File::from).as_ref())?;
        let moved = || io::Error::other(format!("{} is no longer that directory", path.display()));
        directory.names_version()?.map(|_| directory).ok_or_else(moved)
    }

    /// `held` may be its lock file, locked already. The error is of the kind `ResourceBusy` if
    /// another process holds the directory.
    fn lock(path: &Path, handle: File, held: Option<&File>) -> io::Result<Self> {
        let failed = io_context("use the snapshot directory", path);
        let identity = identity(&handle.metadata().map_err(&failed)?);
        handle.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                let cause = "it is locked, in use by another warmcache process";
                failed(io::Error::new(io::ErrorKind::ResourceBusy, cause))
            }
            TryLockError::Error(error) => failed(error),
        })?;
        let lock_file =
            lock_file::lock(&handle, held).map_err(io_context("lock", &path.join(LOCK)))?;
        Ok(Self {
            path: path.to_owned(),
            handle: ArcSwapOption::from_pointee(handle),
            lock_file: Mutex::new(lock_file),
            is_lost: AtomicBool::new(false),
            identity,
        })
    }

    fn handle(&self) -> io::Result<Arc<File>> {
        self.handle
            .load_full()
            .ok_or_else(|| io::Error::other("this server has given up its directory"))
    }

    fn handle_for_change(&self) -> io::Result<Arc<File>> {
        match self.is_lost.load(Relaxed) {
            true => Err(io::Error::other("another server has taken the directory")),
            false => self.handle(),
        }
    }

    fn open_file(&self, name: &str, flags: OFlag) -> io::Result<File> {
        let private = Mode::S_IRUSR | Mode::S_IWUSR;
        let handle =
            if flags == OFlag::O_RDONLY { self.handle() } else { self.handle_for_change() };
        Ok(openat(&*handle?, name, flags | OFlag::O_CLOEXEC, private)?.into())
    }

    fn failed_to<E: Into<io::Error>>(&self, action: &str, name: &str) -> impl Fn(E) -> io::Error {
        move |error| io_context(action, &self.path.join(name))(error.into())
    }
}

impl Disk for LockedDirectory {
    fn list(&self) -> io::Result<Vec<FileInfo>> {
        let failed = |errno: Errno| io_context("list", &self.path)(errno.into());
        let flags = OFlag::O_RDONLY | OFlag::O_CLOEXEC;
        let mut files = Vec::new();
        for entry in Dir::openat(&*self.handle()?, ".", flags, Mode::empty()).map_err(failed)? {
            if let Ok(name) = entry.map_err(failed)?.file_name().to_str()
                && is_of_interest(name)
            {
                files.extend(self.info(name)?);
            }
        }
        Ok(files)
    }

    #[allow(clippy::unnecessary_cast, reason = "the types differ between systems")]
    fn info(&self, name: &str) -> io::Result<Option<FileInfo>> {
        match fstatat(&*self.handle()?, name, AtFlags::empty()) {
            Ok(file) if file.st_mode & SFlag::S_IFMT.bits() == SFlag::S_IFREG.bits() => {
                let (len, inode) = (file.st_size as u64, file.st_ino as u64);
                let modified = (file.st_mtime as i64, file.st_mtime_nsec as i64);
                Ok(Some(FileInfo { name: name.into(), len, inode, modified }))
            }
            Ok(_) | Err(Errno::ENOENT) => Ok(None),
            Err(errno) => Err(self.failed_to("list", name)(errno)),
        }
    }

    fn read(&self, name: &str) -> io::Result<Box<dyn Read>> {
        let file = self.open_file(name, OFlag::O_RDONLY).map_err(self.failed_to("read", name))?;
        Ok(Box::new(BufReader::new(file)))
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        // Exclusively, so that no link is followed.
        let create = || self.open_file(name, OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL);
        let file = create().or_else(|error| match error.kind() {
            io::ErrorKind::AlreadyExists => self.remove(name).and_then(|()| create()),
            _ => Err(error),
        });
        let file = file.map_err(self.failed_to("write", name))?;
        give_to_owner_of(&self.handle()?.metadata()?, &file);
        Ok(Box::new(file))
    }

    fn truncate(&self, name: &str, len: u64) -> io::Result<()> {
        let file = self.open_file(name, OFlag::O_WRONLY);
        file.and_then(|file| file.set_len(len)).map_err(self.failed_to("cut", name))
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        let file = self.open_file(name, OFlag::O_RDONLY);
        file.and_then(|file| file.sync_data()).map_err(self.failed_to("sync", name))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let handle = self.handle_for_change()?;
        renameat(&*handle, from, &*handle, to).map_err(self.failed_to("rename", from))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        match unlinkat(&*self.handle_for_change()?, name, UnlinkatFlags::NoRemoveDir) {
            Err(Errno::ENOENT) => Ok(()),
            result => result.map_err(self.failed_to("remove", name)),
        }
    }

    fn sync_names(&self) -> io::Result<()> {
        sync_directory(&*self.handle()?).map_err(io_context("sync", &self.path))
    }

    #[allow(clippy::unnecessary_cast, reason = "the types differ between systems")]
    fn free_bytes(&self) -> Option<u64> {
        let volume = fstatvfs(&*self.handle().ok()?).ok().filter(|volume| volume.blocks() > 0)?;
        let is_root = geteuid().is_root();
        let blocks = if is_root { volume.blocks_free() } else { volume.blocks_available() };
        Some((blocks as u64).saturating_mul(volume.fragment_size() as u64))
    }

    fn names_version(&self) -> io::Result<Option<u64>> {
        use io::ErrorKind::{NotADirectory, NotFound};
        match fs::metadata(&self.path) {
            Ok(found) => Ok((identity(&found) == self.identity)
                .then(|| (found.ctime() as u64) << 30 | found.ctime_nsec() as u64)),
            Err(error) if matches!(error.kind(), NotFound | NotADirectory) => Ok(None),
            Err(error) => Err(io_context("find", &self.path)(error)),
        }
    }

    fn open_again(&self) -> io::Result<Arc<dyn Disk>> {
        // This process would be shut out by its own locks: on the directory if that is the same
        // one, and on the lock file if that was moved along with the other files.
        let (ours, found) = (self.handle()?, open_directory(&self.path)?);
        let is_same = identity(&found.metadata()?) == self.identity;
        let handle = if is_same { ours.try_clone()? } else { found };
        Ok(Arc::new(Self::lock(&self.path, handle, self.lock_file.lock().as_ref())?))
    }

    fn share_lock(&self) -> io::Result<OwnedFd> {
        Ok(self.handle()?.try_clone()?.into())
    }

    fn share_lock_file(&self) -> io::Result<Option<OwnedFd>> {
        self.lock_file.lock().as_ref().map(|file| Ok(file.try_clone()?.into())).transpose()
    }

    fn keep_lock(&self) -> bool {
        let mut held = self.lock_file.lock();
        if let Ok(handle) = self.handle_for_change() {
            match lock_file::lock(&handle, held.as_ref()) {
                Ok(locked) => *held = locked,
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                    self.is_lost.store(true, Relaxed);
                }
                // The next check tries again, and a save reports what is wrong with the disk.
                Err(_) => {}
            }
        }
        !self.is_lost.load(Relaxed)
    }

    fn release(&self) {
        // First, so that whoever gets the directory's lock finds this one free too.
        let mut lock_file = self.lock_file.lock();
        *lock_file = None;
        self.handle.store(None);
    }
}

impl DiskFile for File {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.set_len(len)
    }

    /// Uses a seek, since after a `stat` Linux takes a precise timestamp for the next write.
    fn len(&self) -> io::Result<u64> {
        (&*self).seek(SeekFrom::End(0))
    }
}
