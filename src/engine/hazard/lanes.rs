//! Short columns with one value for each of the lives that are followed together.

use std::ops::{Deref, DerefMut};

pub use crate::expr::column::{LANES, any};

/// One value for each lane.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub struct Lanes<T>([T; LANES]);

impl Lanes<f64> {
    pub const ZEROS: &Self = &Self([0.0; LANES]);
}

impl<T: Copy> Lanes<T> {
    /// Moves the picked lanes to the front.
    #[inline(always)]
    pub fn retain(&mut self, picks: &Picks) {
        for to in 0..picks.len() {
            self.0[to] = self.0[picks.get(to)];
        }
    }

    /// Copies the picked lanes to the front of `out`.
    #[inline(always)]
    pub fn gather(&self, picks: &Picks, out: &mut [T]) {
        for (out, lane) in out.iter_mut().zip(picks.iter()) {
            *out = self.0[lane];
        }
    }
}

impl<T: Copy + Default> Default for Lanes<T> {
    fn default() -> Self {
        Self([T::default(); LANES])
    }
}

impl<T> Deref for Lanes<T> {
    type Target = [T; LANES];

    #[inline(always)]
    fn deref(&self) -> &[T; LANES] {
        &self.0
    }
}

impl<T> DerefMut for Lanes<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T; LANES] {
        &mut self.0
    }
}

/// Lanes are worked in groups of this many: one vector of the widest kind.
const GROUP: usize = 8;

/// The first `len` lanes, and as many more as fill a group. What those compute is never used. Written in bits, so
/// that the compiler needs no bounds check and no scalar tail.
#[inline(always)]
pub fn padded(len: usize) -> std::ops::Range<usize> {
    0..((len.saturating_sub(1) % LANES) | (GROUP - 1)) + 1
}

/// `a` if `condition`, else `b`. Written as an `if` on two lanes, this would compile to a slow gather.
#[inline(always)]
pub fn either<T>(condition: bool, a: T, b: T) -> T {
    std::hint::select_unpredictable(condition, a, b)
}

/// Changes a value in some lanes and leaves it in the others.
///
/// It holds a zero that the compiler cannot see. With a plain [`either`] the old value would be kept by a masked
/// store, which takes twenty times as long as a blend on AMD processors.
#[derive(Clone, Copy)]
pub struct Blend(u64);

impl Blend {
    /// To be called outside the loop.
    #[inline(always)]
    pub fn new() -> Self {
        Self(std::hint::black_box(0))
    }

    #[inline(always)]
    pub fn bits(self, place: &mut u64, condition: bool, new: u64) {
        *place = either(condition, new, *place ^ self.0);
    }

    #[inline(always)]
    pub fn float(self, place: &mut f64, condition: bool, new: f64) {
        *place = either(condition, new, f64::from_bits(place.to_bits() ^ self.0));
    }
}

/// A set of lanes, with a bit for each.
#[derive(Clone, Copy)]
pub struct Mask(pub u128);

impl Mask {
    /// The bit of each lane, in the low word and in the high one.
    const BITS: [Lanes<u64>; 2] = {
        let (mut bits, mut lane) = ([Lanes([0; LANES]); 2], 0);
        while lane < LANES {
            bits[lane / 64].0[lane] = 1 << (lane % 64);
            lane += 1;
        }
        bits
    };

    /// Those of the first `len` lanes that pass `test`, found without a branch on any.
    #[inline(always)]
    pub fn of(len: usize, mut test: impl FnMut(usize) -> bool) -> Self {
        let (mut low, mut high, [bits, _]) = (0, 0, &Self::BITS);
        for lane in 0..padded(len).end.min(64) {
            low |= u64::from(test(lane)).wrapping_neg() & bits[lane];
        }
        for lane in 64..padded(len).end {
            high |= u64::from(test(lane)).wrapping_neg() & bits[lane - 64];
        }
        Self((u128::from(high) << 64 | u128::from(low)) & !u128::MAX.unbounded_shl(len as u32))
    }

    #[inline(always)]
    pub fn has(self, lane: usize) -> bool {
        let [lows, highs] = &Self::BITS;
        self.0 as u64 & lows[lane] | (self.0 >> 64) as u64 & highs[lane] != 0
    }

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline(always)]
    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// The lowest lane; lane 0 if there is none.
    #[inline(always)]
    pub fn first(self) -> usize {
        self.0.trailing_zeros() as usize % LANES
    }

    /// Visits the lanes in order.
    #[inline(always)]
    pub fn each(self, mut visit: impl FnMut(usize)) {
        for half in [0, 64] {
            let mut bits = (self.0 >> half) as u64;
            while bits != 0 {
                visit((half + bits.trailing_zeros() as usize) % LANES);
                bits &= bits - 1;
            }
        }
    }

    #[inline(always)]
    pub fn picks(self) -> Picks {
        /// For each byte, the positions of its set bits.
        static PLACES: [u64; 256] = {
            let (mut table, mut byte) = ([0; 256], 1);
            while byte < 256 {
                table[byte] = table[byte & (byte - 1)] << 8 | byte.trailing_zeros() as u64;
                byte += 1;
            }
            table
        };
        let (mut picks, mut len, mut left, mut firsts) = (Picks::NONE, 0, self.0, 0);
        while left != 0 {
            let lanes = PLACES[usize::from(left as u8)] + firsts;
            picks.lanes[len % LANES..][..8].copy_from_slice(&lanes.to_le_bytes());
            len += (left as u8).count_ones() as usize;
            (left, firsts) = (left >> 8, firsts + 0x0808_0808_0808_0808);
        }
        picks.len = len;
        picks
    }
}

/// A list of lanes.
#[derive(Clone, Copy)]
pub struct Picks {
    len: usize,
    /// With room to write eight at once.
    lanes: [u8; LANES + 8],
}

impl Default for Picks {
    fn default() -> Self {
        Self::NONE
    }
}

impl Picks {
    pub const NONE: Self = Self { len: 0, lanes: [0; LANES + 8] };

    #[inline(always)]
    pub fn of(len: usize, test: impl Fn(usize) -> bool) -> Self {
        Mask::of(len, test).picks()
    }

    #[inline(always)]
    pub fn push(&mut self, lane: usize) {
        self.push_if(true, lane);
    }

    /// Adds a lane or not, without a branch. The list must not be full.
    #[inline(always)]
    pub fn push_if(&mut self, condition: bool, lane: usize) {
        self.lanes[self.len % LANES] = lane as u8;
        self.len += usize::from(condition);
    }

    #[inline(always)]
    pub fn clear(&mut self) {
        self.len = 0;
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len.min(LANES)
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline(always)]
    pub fn get(&self, at: usize) -> usize {
        usize::from(self.lanes[at % LANES]) % LANES
    }

    #[inline(always)]
    pub fn iter(&self) -> impl Iterator<Item = usize> {
        self.lanes[..self.len()].iter().map(|&lane| usize::from(lane) % LANES)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::mix;

    #[test]
    fn a_mask_lists_the_lanes_that_pass() {
        for (len, share) in (0..=LANES).flat_map(|len| [0, 1, 8, 16].map(|share| (len, share))) {
            let test = |lane: usize| mix(len as u64, lane as u64) % 16 < share;
            let (mask, plain) = (Mask::of(len, test), (0..len).filter(|&lane| test(lane)).collect::<Vec<_>>());
            let mut visited = Vec::new();
            mask.each(|lane| visited.push(lane));
            assert_eq!(visited, plain);
            assert_eq!(mask.picks().iter().collect::<Vec<_>>(), plain);
            assert_eq!((0..LANES).filter(|&lane| mask.has(lane)).collect::<Vec<_>>(), plain);
        }
    }
}
