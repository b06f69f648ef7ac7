//! The system allocator, but for large blocks, which are mapped in whole huge pages.
//!
//! Faulting fresh memory in small pages would take a third of a large run, and a mapped column grows without a copy.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, Ordering};

const LARGE: usize = 1 << 20;
const HUGE_PAGE: usize = 2 << 20;

/// Freed blocks of one huge page. Clearing new ones would take a tenth of each in a series of middling runs.
/// They are held without a lock, which a forked child could find taken.
static SPARE: [AtomicPtr<u8>; 16] = [const { AtomicPtr::new(null_mut()) }; 16];

struct HugePages;

#[global_allocator]
static ALLOCATOR: HugePages = HugePages;

fn is_large(size: usize, align: usize) -> bool {
    size >= LARGE && align <= 4096
}

/// The length of a block's mapping. Linux aligns a mapping of such a length to a huge page.
fn length(size: usize) -> usize {
    size.next_multiple_of(HUGE_PAGE)
}

fn checked(block: *mut libc::c_void) -> *mut u8 {
    if block == libc::MAP_FAILED { null_mut() } else { block.cast() }
}

/// A new block of zeros.
fn map(size: usize) -> *mut u8 {
    let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: an anonymous mapping at a place of the kernel's choice touches no other memory. The advice changes
    // no contents, and its failure is harmless.
    unsafe {
        let block = checked(libc::mmap(null_mut(), length(size), access, kind, -1, 0));
        if !block.is_null() {
            libc::madvise(block.cast(), length(size), libc::MADV_HUGEPAGE);
        }
        block
    }
}

/// A spare block, or else a new one.
fn reuse(size: usize) -> *mut u8 {
    let mut spares =
        SPARE.iter().take_while(|_| size <= HUGE_PAGE).map(|slot| slot.swap(null_mut(), Ordering::Acquire));
    spares.find(|block| !block.is_null()).unwrap_or_else(|| map(size))
}

/// Whether a block has been taken as a spare.
fn keep(block: *mut u8, size: usize) -> bool {
    let fill = |slot: &AtomicPtr<u8>| slot.compare_exchange(null_mut(), block, Ordering::Release, Ordering::Relaxed);
    size <= HUGE_PAGE && SPARE.iter().any(|slot| fill(slot).is_ok())
}

// SAFETY: a block's layout tells whether it is a mapping of its own, and how long. Any other goes to the system
// allocator with the caller's own arguments. A mapping is aligned to a page.
unsafe impl GlobalAlloc for HugePages {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        if is_large(layout.size(), layout.align()) { reuse(layout.size()) } else { unsafe { System.alloc(layout) } }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        if is_large(layout.size(), layout.align()) {
            return map(layout.size());
        }
        // SAFETY: as above.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as above; and the caller vouches that `size` makes a valid layout.
        unsafe {
            match (is_large(layout.size(), layout.align()), is_large(size, layout.align())) {
                (false, false) => System.realloc(block, layout, size),
                (true, true) => {
                    checked(libc::mremap(block.cast(), length(layout.size()), length(size), libc::MREMAP_MAYMOVE))
                }
                _ => {
                    let new = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
                    if !new.is_null() {
                        new.copy_from_nonoverlapping(block, layout.size().min(size));
                        self.dealloc(block, layout);
                    }
                    new
                }
            }
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe {
            if !is_large(layout.size(), layout.align()) {
                System.dealloc(block, layout);
            } else if !keep(block, layout.size()) {
                libc::munmap(block.cast(), length(layout.size()));
            }
        }
    }
}
