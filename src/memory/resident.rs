//! How much memory this process has. Only Linux tells.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use nix::unistd::{SysconfVar, sysconf};
use procfs_core::FromRead;
use procfs_core::process::StatM;

/// Kept open, since the server may run out of descriptors.
static STATM: LazyLock<Option<File>> = LazyLock::new(|| File::open("/proc/self/statm").ok());

/// In bytes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Resident {
    pub total: u64,
    /// Without the program's own file.
    pub anonymous: u64,
    /// What `ulimit -v` and `ulimit -d` count, resident or not.
    pub mapped: u64,
    pub data: u64,
}

pub(crate) fn resident() -> Option<Resident> {
    let mut line = [0; 256];
    let len = STATM.as_ref()?.read_at(&mut line, 0).ok()?;
    let StatM { resident, shared, size, data, .. } = StatM::from_read(&line[..len]).ok()?;
    let page_size = sysconf(SysconfVar::PAGE_SIZE).ok()?? as u64;
    let [total, anonymous, mapped, data] =
        [resident, resident.saturating_sub(shared), size, data].map(|pages| pages * page_size);
    Some(Resident { total, anonymous, mapped, data })
}
