//! The candidates of a window that need a look, in the order of time.

use std::ops::Range;

use super::prospects::{Candidates, SIZE};

/// Lanes in the order of time.
pub struct Queue {
    pub lanes: [u16; SIZE + 8],
    pub len: usize,
    /// Room to work in.
    pub scratch: [u16; SIZE],
}

/// For each byte, the positions of its bits that are set.
const POSITIONS: [[u16; 8]; 256] = {
    let (mut table, mut byte) = ([[0; 8]; 256], 0usize);
    while byte < 256 {
        let (mut bits, mut count) = (byte, 0);
        while bits != 0 {
            (table[byte][count], bits, count) = (bits.trailing_zeros() as u16, bits & (bits - 1), count + 1);
        }
        byte += 1;
    }
    table
};

impl Queue {
    pub const EMPTY: Self = Self { lanes: [0; SIZE + 8], len: 0, scratch: [0; SIZE] };

    #[inline(always)]
    pub fn lanes(&self) -> &[u16] {
        &self.lanes[..self.len]
    }

    /// Adds those of `lanes` that need a look. The verdicts must be readable up to a multiple of 8.
    #[inline(always)]
    pub fn add(&mut self, lanes: Range<usize>, Candidates { verdicts, times, .. }: &Candidates) {
        let (before, mut len) = (self.len, self.len);
        for (first, group) in (lanes.start as u16..).step_by(8).zip(verdicts[padded(lanes)].as_chunks::<8>().0) {
            let bytes = u64::from_le_bytes(group.map(|verdict| verdict as u8)) & 0x0101_0101_0101_0101;
            let bits = (bytes.wrapping_mul(0x0102_0408_1020_4080) >> 56) as usize;
            self.lanes[len % SIZE..][..8].copy_from_slice(&POSITIONS[bits].map(|position| first + position));
            len += bits.count_ones() as usize;
        }
        self.len = len;
        if before > 0 && len > before {
            merge(&mut self.lanes[..len], before, times, &mut self.scratch);
        }
    }
}

/// Merges the two sorted runs that meet at `middle`.
fn merge(lanes: &mut [u16], mut middle: usize, times: &[f64; SIZE], added: &mut [u16; SIZE]) {
    added[..lanes.len() - middle].copy_from_slice(&lanes[middle..]);
    for (rank, &lane) in added[..lanes.len() - middle].iter().enumerate().rev() {
        while middle > 0 && times[usize::from(lanes[middle - 1]) % SIZE] > times[usize::from(lane) % SIZE] {
            (lanes[middle + rank], middle) = (lanes[middle - 1], middle - 1);
        }
        lanes[middle + rank] = lane;
    }
}

/// As `partition_point`, where most often all are `before`.
#[inline(always)]
pub fn count_before<T>(sorted: &[T], before: impl Fn(&T) -> bool) -> usize {
    if sorted.last().is_none_or(&before) { sorted.len() } else { sorted.partition_point(before) }
}

/// Whole vectors.
#[inline(always)]
pub fn padded(lanes: Range<usize>) -> Range<usize> {
    lanes.start..lanes.start + lanes.len().next_multiple_of(8)
}
