//! Asking the allocators to give memory back.
#![allow(unsafe_code)]

/// Frees the pages of this thread's mimalloc heap that have become empty.
pub(super) fn collect_thread() {
    // SAFETY: it takes no pointers, frees only what is unused, and may be called on any thread.
    unsafe { libmimalloc_sys::mi_collect(false) }
}

/// Returns all free pages to the OS. It can take milliseconds.
pub(super) fn trim() {
    // SAFETY: as above, for both.
    unsafe {
        libmimalloc_sys::mi_collect(true);
        #[cfg(all(target_os = "linux", target_env = "gnu"))]
        libc::malloc_trim(0);
    }
}

/// Known only on Linux.
pub(super) fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kilobytes = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(kilobytes.trim_end_matches("kB").trim().parse::<u64>().ok()? << 10)
}
