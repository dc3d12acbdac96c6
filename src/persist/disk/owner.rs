//! Whom the files in a data directory belong to. They are private, so a server that runs as the
//! directory's owner cannot read one that root has kept for itself.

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

/// As [`replace_file`]. A file that is named as a server's snapshot is meant for that server.
pub(crate) fn replace_snapshot_file<T, E: From<io::Error>>(
    path: &Path,
    write: impl FnOnce(&mut File) -> Result<T, E>,
) -> Result<T, E> {
    // The owner is that of the directory where the file lands, or a link could claim any file.
    let path = &resolve(path).map_err(io_context("write", path))?;
    replace_file(path, |file| {
        let name = path.file_name().and_then(|name| name.to_str());
        if name.and_then(|name| FileKind::Snapshot.sequence_of(name)).is_some() {
            give_to_owner_of(&directory_of(path).metadata()?, file);
        }
        write(file)
    })
}
