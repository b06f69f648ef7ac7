//! Numbers for the distinct keys of classes and groups.

use crate::random::{STEP, scaled};

/// Numbers keys of one length from 1. They lie side by side, for a hash map would allocate each.
#[derive(Clone, Debug, Default)]
pub struct Numbering {
    keys: Vec<u64>,
    /// Open addressing; 0 is free.
    slots: Vec<u32>,
    len: usize,
}

impl Numbering {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn clear(&mut self) {
        self.keys.clear();
        self.slots.clear();
        self.len = 0;
    }

    /// The slot that holds a key, or is free for it.
    #[inline(always)]
    fn slot(&self, key: &[u64]) -> usize {
        // The bits of a small float are all at the top, and a product carries bits only upwards.
        let stir = |hash: u64| (hash ^ hash >> 32).wrapping_mul(STEP);
        let mut slot = scaled(stir(key.iter().fold(0, |hash, part| stir(hash ^ part))), self.slots.len());
        while let Some(known) = (self.slots[slot] as usize).checked_sub(1) {
            if key.iter().zip(&self.keys[known * key.len()..]).all(|(a, b)| a == b) {
                break;
            }
            slot = (slot + 1) & (self.slots.len() - 1);
        }
        slot
    }

    /// The number of a key, which is the next one if the key is new.
    #[inline]
    pub fn number(&mut self, key: &[u64]) -> u32 {
        if 3 * self.len >= self.slots.len() {
            self.grow(key.len());
        }
        let slot = self.slot(key);
        if self.slots[slot] == 0 {
            self.keys.extend_from_slice(key);
            self.len += 1;
            self.slots[slot] = self.len as u32;
        }
        self.slots[slot]
    }

    #[cold]
    fn grow(&mut self, width: usize) {
        self.slots = vec![0; (2 * self.slots.len()).max(16)];
        for known in 0..self.len {
            let slot = self.slot(&self.keys[known * width..][..width]);
            self.slots[slot] = known as u32 + 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_are_numbered_as_they_first_come() {
        let (mut numbering, key) =
            (Numbering::default(), |k: u32| [k % 3, k / 3].map(|part| f64::from(part).to_bits()));
        for k in (0..5000).chain((0..5000).rev()) {
            assert_eq!(numbering.number(&key(k)), k + 1);
        }
        numbering.clear();
        assert_eq!([numbering.number(&[]), numbering.number(&[])], [1, 1]);
    }
}
