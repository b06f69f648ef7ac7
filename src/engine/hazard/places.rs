//! A map from keys to positions, which nearly always answers from the first slot that it tries.

use crate::random::STEP;

/// The position of a key that has none.
const NOWHERE: usize = usize::MAX;

/// Open addressing, in a power of two of slots.
#[derive(Clone)]
pub struct Places {
    slots: Vec<(u64, usize)>,
    len: usize,
}

impl Default for Places {
    fn default() -> Self {
        Self { slots: vec![(0, NOWHERE); 256], len: 0 }
    }
}

impl Places {
    pub fn len(&self) -> usize {
        self.len
    }

    /// The slot that holds a key, or is free for it.
    #[inline(always)]
    fn slot(&self, key: u64) -> usize {
        let mut slot = ((key ^ key >> 32).wrapping_mul(STEP) >> 32) as usize & (self.slots.len() - 1);
        while self.slots[slot].0 != key && self.slots[slot].1 != NOWHERE {
            slot = (slot + 1) & (self.slots.len() - 1);
        }
        slot
    }

    /// The position of a key; past the end of any list if it has none.
    #[inline(always)]
    pub fn get(&self, key: u64) -> usize {
        self.slots[self.slot(key)].1
    }

    /// Adds a key that is new.
    pub fn insert(&mut self, key: u64, place: usize) {
        // A small map is kept sparser, which saves mispredicted branches.
        if self.len * if self.len < 1 << 12 { 8 } else { 2 } > self.slots.len() {
            let larger = Self { slots: vec![(0, NOWHERE); 2 * self.slots.len()], len: 0 };
            for (key, place) in std::mem::replace(self, larger).slots.into_iter().filter(|slot| slot.1 != NOWHERE) {
                self.insert(key, place);
            }
        }
        let slot = self.slot(key);
        (self.slots[slot], self.len) = ((key, place), self.len + 1);
    }
}
