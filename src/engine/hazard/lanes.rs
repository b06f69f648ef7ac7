//! Short columns with one value for each of the lives that are followed together.

use std::ops::{Deref, DerefMut};

pub use crate::expr::column::LANES;

/// One value for each lane.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub struct Lanes<T>([T; LANES]);

impl<T: Copy> Lanes<T> {
    pub fn splat(value: T) -> Self {
        Self([value; LANES])
    }

    /// Moves the picked lanes to the front.
    #[inline(always)]
    pub fn retain(&mut self, picks: &Picks) {
        picks.iter().enumerate().for_each(|(to, from)| self.0[to % LANES] = self.0[from]);
    }

    /// Copies the picked lanes to the front of `out`.
    #[inline(always)]
    pub fn gather(&self, picks: &Picks, out: &mut [T]) {
        out.iter_mut().zip(picks.iter()).for_each(|(out, lane)| *out = self.0[lane]);
    }
}

impl<T: Copy + Default> Default for Lanes<T> {
    fn default() -> Self {
        Self::splat(T::default())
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

/// The first `len` lanes, and as many more as fill a vector. What those compute is never used.
#[inline(always)]
pub fn padded(len: usize) -> std::ops::Range<usize> {
    0..len.next_multiple_of(8).min(LANES)
}

/// A list of lanes.
#[derive(Clone, Copy)]
pub struct Picks {
    len: usize,
    lanes: [u8; LANES],
}

impl Picks {
    pub const NONE: Self = Self { len: 0, lanes: [0; LANES] };

    /// Those of the first `len` lanes that pass `test`, found without a branch on any.
    #[inline(always)]
    pub fn of(len: usize, test: impl Fn(usize) -> bool) -> Self {
        let mut picks = Self::NONE;
        for first in (0..len.min(LANES)).step_by(64) {
            let mut word = 0;
            for bit in padded((len - first).min(64)) {
                word |= u64::from(test((first & LANES - 64) + bit)) << bit;
            }
            word &= u64::MAX >> (64 - (len - first).min(64));
            while word != 0 {
                picks.push(first + word.trailing_zeros() as usize);
                word &= word - 1;
            }
        }
        picks
    }

    #[inline(always)]
    pub fn push(&mut self, lane: usize) {
        self.lanes[self.len % LANES] = lane as u8;
        self.len += 1;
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
