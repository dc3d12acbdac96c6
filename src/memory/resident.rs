//! How much of this process is in memory. Only Linux tells.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use super::cgroup::number_after;

/// Kept open, since the server may run out of descriptors.
static STATUS: LazyLock<Option<File>> = LazyLock::new(|| File::open("/proc/self/status").ok());

/// In bytes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Resident {
    pub total: u64,
    /// Without the program's own file.
    pub anonymous: u64,
}

pub(crate) fn resident() -> Option<Resident> {
    // The line of groups comes first, and can be long.
    let mut bytes = [0; 16 << 10];
    let len = STATUS.as_ref()?.read_at(&mut bytes, 0).ok()?;
    let status = String::from_utf8_lossy(&bytes[..len]);
    let total = number_after(&status, "VmRSS:")? << 10;
    Some(Resident {
        total,
        anonymous: number_after(&status, "RssAnon:").map_or(total, |it| it << 10),
    })
}
