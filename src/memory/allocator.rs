//! Which allocator serves what, and asking them to give memory back.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};

use libmimalloc_sys::{mi_option_get, mi_option_set, mi_option_t};
use mimalloc::MiMalloc;

/// mimalloc, except for what is laid out like a stripe's table, and for huge blocks.
///
/// A table that grows leaves a hole, which mimalloc can fill only with another of that size. The
/// system's allocator merges holes, and that saves about 8 bytes an entry. It also grows a huge
/// block without copying it, where mimalloc would keep each of the sizes on the way for a while.
pub struct Allocator;

/// Buffers of bytes come and go with each call, so they stay with the faster one.
#[inline(always)]
fn is_the_systems(layout: Layout) -> bool {
    layout.size() >= 4 << 10
        && (layout.size() < 128 << 10 && layout.align() > 1 || layout.size() > 2 << 20)
}

macro_rules! by_layout {
    ($layout:ident, $method:ident $arguments:tt) => {
        if is_the_systems($layout) { System.$method $arguments } else { MiMalloc.$method $arguments }
    };
}

// SAFETY: a block's layout decides its allocator, and callers give the same layout for all its life.
// A block whose new size belongs to the other allocator is moved there.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are passed on.
        unsafe { by_layout!(layout, alloc(layout)) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        unsafe { by_layout!(layout, alloc_zeroed(layout)) }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { by_layout!(layout, dealloc(block, layout)) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, old: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller promises that the new layout is valid. The copy fits in both blocks.
        unsafe {
            let new = Layout::from_size_align_unchecked(size, old.align());
            if is_the_systems(old) == is_the_systems(new) {
                return by_layout!(old, realloc(block, old, size));
            }
            let moved = self.alloc(new);
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, size.min(old.size()));
                self.dealloc(block, old);
            }
            moved
        }
    }
}

/// mimalloc's `page_max_reclaim` and `page_cross_thread_max_reclaim`, for which its crate has no names.
/// The second is the limit for the threads of a pool, and the first for all others.
const OTHERS_PAGES: mi_option_t = 41;
const POOLS_PAGES: mi_option_t = 42;
/// A thread must walk all that others free in its pages. With more than this of each size, that would
/// stop it for many milliseconds at a time while millions of entries are removed.
const MOST_PAGES: libc::c_long = 256;

unsafe extern "C" {
    safe fn mi_thread_set_in_threadpool();
}

/// A thread that frees a block takes its page back if it filled that page. A new thread can pass for
/// one that has ended, and so take all of that one's. Only a page's holder can reuse or return it, so
/// this leaves taking pages back to the threads that have called [`keep_own_pages`].
pub(crate) fn limit_pages_of_each_thread() {
    // SAFETY: they take no pointers, and mimalloc checks the options' numbers.
    unsafe {
        // Any other values are an operator's, or those of other options.
        if [OTHERS_PAGES, POOLS_PAGES].map(|it| mi_option_get(it)) == [-1, 32] {
            mi_option_set(POOLS_PAGES, MOST_PAGES);
            mi_option_set(OTHERS_PAGES, 0);
        }
    }
}

/// It makes this thread's frees faster. The thread must run [`collect_thread`] before each [`trim`].
pub(crate) fn keep_own_pages() {
    mi_thread_set_in_threadpool();
}

/// Frees the pages of this thread's mimalloc heap that have become empty.
pub(crate) fn collect_thread() {
    // SAFETY: it takes no pointers, frees only what is unused, and may be called on any thread.
    unsafe { libmimalloc_sys::mi_collect(false) }
}

/// Returns all free pages to the OS. It can take milliseconds.
pub(crate) fn trim() {
    // SAFETY: as above, for both.
    unsafe {
        libmimalloc_sys::mi_collect(true);
        #[cfg(all(target_os = "linux", target_env = "gnu"))]
        libc::malloc_trim(0);
    }
}

/// glibc leaves up to 64 MiB free at the end of each thread's heap, where [`trim`] does not reach.
pub(crate) fn keep_free_at_most(bytes: u64) {
    // glibc's own thresholds rise to 32 MiB at most, so a higher bound needs no setting.
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    if let Ok(bytes @ ..0x200_0000) = libc::c_int::try_from(bytes.max(2 << 20)) {
        // SAFETY: it takes no pointers, and locks the allocator's state.
        unsafe {
            libc::mallopt(libc::M_TRIM_THRESHOLD, bytes);
            libc::mallopt(libc::M_MMAP_THRESHOLD, bytes);
        }
    }
    let _ = bytes;
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;
    use std::sync::mpsc;
    use std::thread;

    use super::*;

    /// One thread allocates blocks, frees every other, and idles. Of 1,000 that this thread then
    /// allocates, it returns how many land in those holes. No other test uses such a size.
    fn holes_reused(size: usize, keeps_pages: bool) -> usize {
        let layout = Layout::from_size_align(size, 8).unwrap();
        // SAFETY: the layout is not empty.
        let allocate = move || unsafe { MiMalloc.alloc(layout) } as usize;
        let ((sender, holes), (_running, idle)) = (mpsc::channel(), mpsc::channel::<()>());
        thread::spawn(move || {
            keeps_pages.then(keep_own_pages);
            let blocks: Vec<_> = (0..2000).map(|_| allocate()).collect();
            let holes: HashSet<_> = blocks.into_iter().step_by(2).collect();
            // SAFETY: each was allocated above, and is freed once.
            holes.iter().for_each(|&it| unsafe { MiMalloc.dealloc(it as *mut u8, layout) });
            sender.send(holes).unwrap();
            idle.recv()
        });
        let holes = holes.recv().unwrap();
        (0..1000).filter(|_| holes.contains(&allocate())).count()
    }

    #[test]
    fn only_a_thread_that_asks_to_keeps_the_pages_that_it_frees_in() {
        limit_pages_of_each_thread();
        assert!(holes_reused(2500, false) > 500);
        assert_eq!(holes_reused(3500, true), 0);
    }

    #[test]
    fn a_block_keeps_its_bytes_as_it_moves_between_the_allocators() {
        let mut layout = Layout::new::<[u64; 8]>();
        // SAFETY: each call is given the block's present layout, and it is never under 64 bytes.
        unsafe {
            let mut block = Allocator.alloc(layout);
            block.cast::<[u64; 8]>().write([7; 8]);
            for (size, is_mimalloc) in [
                (8 << 10, false),
                (64 << 10, false),
                (1 << 20, true),
                (4 << 20, false),
                (8 << 10, false),
                (64, true),
            ] {
                block = Allocator.realloc(block, layout, size);
                layout = Layout::from_size_align(size, layout.align()).unwrap();
                assert_eq!(block.cast::<[u64; 8]>().read(), [7; 8]);
                assert_eq!(libmimalloc_sys::mi_is_in_heap_region(block.cast()), is_mimalloc);
            }
            Allocator.dealloc(block, layout);
        }
    }
}
