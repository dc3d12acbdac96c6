//! Who owns the files in a data directory. They are private, so those that root creates are given
//! to the directory's owner, or a server running as that user could not read them.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::Path;

use super::names::FileKind;
use crate::persist::error::io_context;
use crate::persist::replace::{directory_of, replace_file, resolve};

/// Only root may give a file away; for anyone else this does nothing.
pub(super) fn give_to_owner_of(directory: &Metadata, file: &File) {
    if nix::unistd::geteuid().is_root() && directory.uid() != 0 {
        let _ = fchown(file, Some(directory.uid()), Some(directory.gid()));
    }
}

/// As [`replace_file`]. A file named like a server's snapshot goes to the directory's owner.
pub(crate) fn replace_snapshot_file<T, E: From<io::Error>>(
    path: &Path,
    write: impl FnOnce(&mut File) -> Result<T, E>,
) -> Result<T, E> {
    // Resolve links first, or a link could make root give away a file in any other directory.
    let path = &resolve(path).map_err(io_context("write", path))?;
    replace_file(path, |file| {
        let name = path.file_name().and_then(|name| name.to_str());
        if name.and_then(|name| FileKind::Snapshot.sequence_of(name)).is_some() {
            give_to_owner_of(&directory_of(path).metadata()?, file);
        }
        write(file)
    })
}
