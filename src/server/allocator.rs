//! Asking mimalloc, the binary's allocator, to give memory back.
#![allow(unsafe_code)]

/// Frees this thread's empty pages; with `force`, also returns all free memory to the OS now.
pub(super) fn collect(force: bool) {
    // SAFETY: it takes no pointers, frees only what is unused, and may be called on any thread.
    unsafe { libmimalloc_sys::mi_collect(force) }
}
