//! Asking the CPU for memory that is about to be needed, so that several cache misses overlap.
#![allow(unsafe_code)]

/// Starts loading the cache line at `address`. Does nothing except on x86-64.
#[inline]
pub(crate) fn prefetch<T>(address: *const T) {
    // SAFETY: a prefetch is a hint. It cannot fault, whatever the address, and SSE is part of x86-64.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    let _ = address;
}
