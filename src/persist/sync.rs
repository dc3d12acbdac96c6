//! Making the names in a directory durable.

use std::fs::File;
use std::io;

/// The error is of the kind `Unsupported` if the file system can never do it.
pub(super) fn sync_directory(directory: &File) -> io::Result<()> {
    directory.sync_all().map_err(|error| {
        if !is_refusal(&error) {
            return error;
        }
        let advice = format!(
            "its file system cannot sync a directory ({error}), so a power loss could undo a save. \
             Some FUSE, SMB and virtual machines' shares are like that: use a local disk or a block \
             volume"
        );
        io::Error::new(io::ErrorKind::Unsupported, advice)
    })
}

/// File systems differ in how they say that they lack the operation.
fn is_refusal(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidInput, IsADirectory, Unsupported};
    #[cfg(unix)]
    {
        use nix::errno::Errno;
        if [Errno::ENOTSUP, Errno::EBADF].iter().any(|&it| error.raw_os_error() == Some(it as i32))
        {
            return true;
        }
    }
    matches!(error.kind(), InvalidInput | IsADirectory | Unsupported)
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use nix::errno::Errno;

    use super::*;

    #[test]
    fn a_refusal_gets_advice_and_a_failing_disk_does_not() {
        let error = sync_directory(&File::open("/proc").unwrap()).unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::Unsupported);
        assert!(error.to_string().contains("cannot sync a directory (Invalid argument"), "{error}");
        for errno in [Errno::ENOTSUP, Errno::ENOSYS, Errno::EBADF, Errno::EISDIR] {
            assert!(is_refusal(&errno.into()), "{errno}");
        }
        for errno in [Errno::EIO, Errno::ENOSPC, Errno::EDQUOT] {
            assert!(!is_refusal(&errno.into()), "{errno}");
        }
    }
}
