//! The system allocator, but for large blocks, which are mapped in whole huge pages and used again.
//!
//! Faulting fresh memory in small pages would take a third of a large run, and clearing huge ones a fifth. A mapped
//! column also grows without a copy.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cmp::Reverse;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering};

const LARGE: usize = 1 << 20;
const PAGE: usize = 4096;
const HUGE_PAGE: usize = 2 << 20;
/// The most huge pages that are held beyond what is asked for.
const MAX_IDLE: usize = 256;

/// Freed mappings, each with its number of huge pages in the low bits of its address. The kernel takes their memory
/// back if it needs it. They are held without a lock, which a forked child could find taken.
static SPARE: [AtomicPtr<u8>; 64] = [const { AtomicPtr::new(null_mut()) }; 64];
/// The huge pages of the spares, and those by which other mappings are longer than their blocks need.
static IDLE: AtomicUsize = AtomicUsize::new(0);

struct HugePages;

#[global_allocator]
static ALLOCATOR: HugePages = HugePages;

fn is_large(size: usize, align: usize) -> bool {
    size >= LARGE && align <= PAGE
}

/// The huge pages that a block needs. Linux aligns a mapping of whole ones.
fn pages_for(size: usize) -> usize {
    (PAGE + size).div_ceil(HUGE_PAGE)
}

/// Memory that its holder alone may use: a page that notes its length, and then a block.
struct Mapping {
    start: *mut u8,
    pages: usize,
}

impl Mapping {
    fn checked(start: *mut libc::c_void, pages: usize) -> Option<Self> {
        (start != libc::MAP_FAILED).then_some(Self { start: start.cast(), pages })
    }

    /// A new one, of zeros.
    fn new(pages: usize) -> Option<Self> {
        let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        // SAFETY: an anonymous mapping at a place of the kernel's choice touches no other memory.
        let map = || Self::checked(unsafe { libc::mmap(null_mut(), pages * HUGE_PAGE, access, kind, -1, 0) }, pages);
        insist(map).inspect(|mapping| mapping.advise(libc::MADV_HUGEPAGE))
    }

    /// The spare that `rank`s first by its number of pages.
    fn spare<R: Ord>(rank: impl Fn(usize) -> Option<R>) -> Option<Self> {
        let spares = SPARE.iter().map(|slot| (slot, slot.load(Ordering::Relaxed))).filter(|spare| !spare.1.is_null());
        let ranked = spares.filter_map(|(slot, spare)| Some((rank(spare.addr() % PAGE)?, slot, spare)));
        let (_, slot, spare) = ranked.min_by(|a, b| a.0.cmp(&b.0))?;
        slot.compare_exchange(spare, null_mut(), Ordering::Acquire, Ordering::Relaxed).ok()?;
        let pages = spare.addr() % PAGE;
        IDLE.fetch_sub(pages, Ordering::Relaxed);
        Some(Self { start: spare.wrapping_sub(pages), pages })
    }

    /// The mapping of a block of this size, which [`Mapping::lend`] must have returned.
    unsafe fn of(block: *mut u8, size: usize) -> Self {
        let start = block.wrapping_sub(PAGE);
        // SAFETY: `lend` wrote this.
        let pages = unsafe { start.cast::<usize>().read() };
        IDLE.fetch_sub(pages - pages_for(size), Ordering::Relaxed);
        Self { start, pages }
    }

    /// Its block, for which it must be long enough.
    fn lend(self, size: usize) -> *mut u8 {
        IDLE.fetch_add(self.pages - pages_for(size), Ordering::Relaxed);
        // SAFETY: the first page is no part of the block.
        unsafe { self.start.cast::<usize>().write(self.pages) };
        self.start.wrapping_add(PAGE)
    }

    /// Changes its length, and perhaps its place. Returns false, and changes nothing, if that fails.
    fn resize(&mut self, pages: usize) -> bool {
        let (start, old, new) = (self.start.cast(), self.pages * HUGE_PAGE, pages * HUGE_PAGE);
        // SAFETY: this is a whole mapping, and its old place is forgotten.
        let remap = || Self::checked(unsafe { libc::mremap(start, old, new, libc::MREMAP_MAYMOVE) }, pages);
        insist(remap).map(|resized| *self = resized).is_some()
    }

    fn advise(&self, advice: libc::c_int) {
        // SAFETY: this is a whole mapping whose contents nobody needs. Advice that fails is harmless.
        unsafe { libc::madvise(self.start.cast(), self.pages * HUGE_PAGE, advice) };
    }

    /// Makes it a spare, if there is room.
    fn release(self) {
        if IDLE.fetch_add(self.pages, Ordering::Relaxed) + self.pages <= MAX_IDLE {
            self.advise(libc::MADV_FREE);
            let spare = self.start.wrapping_add(self.pages);
            let mut slots = SPARE.iter();
            if slots.any(|slot| slot.compare_exchange(null_mut(), spare, Ordering::Release, Ordering::Relaxed).is_ok())
            {
                return;
            }
        }
        IDLE.fetch_sub(self.pages, Ordering::Relaxed);
        self.unmap();
    }

    fn unmap(self) {
        // SAFETY: this is a whole mapping, and nobody uses it.
        unsafe { libc::munmap(self.start.cast(), self.pages * HUGE_PAGE) };
    }
}

/// Tries once more without the spares, which count against a limit on the address space.
fn insist(map: impl Fn() -> Option<Mapping>) -> Option<Mapping> {
    map().or_else(|| {
        std::iter::from_fn(|| Mapping::spare(Some)).for_each(Mapping::unmap);
        map()
    })
}

/// The shortest spare that holds `size`; or else the longest, lengthened; or else a new mapping.
fn obtain(size: usize) -> Option<Mapping> {
    let needed = pages_for(size);
    let Some(mut spare) = Mapping::spare(|pages| Some((pages < needed, pages.abs_diff(needed)))) else {
        return Mapping::new(needed);
    };
    if spare.pages >= needed || spare.resize(needed) {
        return Some(spare);
    }
    spare.unmap();
    None
}

/// [`GlobalAlloc::realloc`] from one large size to another.
unsafe fn regrow(block: *mut u8, old: usize, new: usize) -> *mut u8 {
    // SAFETY: the caller vouches for the block and its size.
    let (mut mapping, needed) = (unsafe { Mapping::of(block, old) }, pages_for(new));
    if new >= old && needed <= mapping.pages {
        return mapping.lend(new);
    }
    // What has grown once is likely to grow again.
    if let Some(longest) = Mapping::spare(|pages| (new > old && pages >= needed).then_some(Reverse(pages))) {
        let moved = longest.lend(new);
        // SAFETY: both blocks hold `old` bytes, in mappings of their own.
        unsafe { moved.copy_from_nonoverlapping(block, old) };
        mapping.release();
        moved
    } else if mapping.resize(needed) {
        mapping.lend(new)
    } else {
        mapping.lend(old);
        null_mut()
    }
}

// SAFETY: a block's layout tells whether it has a mapping of its own. Any other goes to the system allocator with the
// caller's own arguments. A mapped block is aligned to a page.
unsafe impl GlobalAlloc for HugePages {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if is_large(layout.size(), layout.align()) {
            return obtain(layout.size()).map_or(null_mut(), |mapping| mapping.lend(layout.size()));
        }
        // SAFETY: as above.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        if is_large(layout.size(), layout.align()) {
            return Mapping::new(pages_for(layout.size())).map_or(null_mut(), |mapping| mapping.lend(layout.size()));
        }
        // SAFETY: as above.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as above; and the caller vouches that `size` makes a valid layout.
        unsafe {
            match (is_large(layout.size(), layout.align()), is_large(size, layout.align())) {
                (false, false) => System.realloc(block, layout, size),
                (true, true) => regrow(block, layout.size(), size),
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
            if is_large(layout.size(), layout.align()) {
                Mapping::of(block, layout.size()).release();
            } else {
                System.dealloc(block, layout);
            }
        }
    }
}
