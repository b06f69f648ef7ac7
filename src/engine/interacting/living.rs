//! The living, each in a slot, and lists of slots with O(1) removal.

use crate::expr::graph::{BIRTH, TRAITS};
use crate::population::people::People;

/// No slot, no row or no group.
pub const NONE: u32 = u32::MAX;

/// Asks for an item that will soon be read, so that the wait for memory overlaps other work.
#[inline(always)]
pub fn prefetch<T: Copy>(items: &[T], position: u32) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has the instruction, which reads nothing and cannot fault.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(items.as_ptr().wrapping_add(position as usize).cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    std::hint::black_box(items.get(position as usize).copied());
}

#[derive(Clone, Debug, Default)]
pub struct Living {
    /// Each field by slot; empty for one that nothing reads.
    pub fields: Vec<Vec<f64>>,
    /// The fields that are kept.
    kept: Vec<usize>,
    /// The row in the history; `NONE` for a free slot.
    pub rows: Vec<u32>,
    pub free: Vec<u32>,
    /// Room for [`Living::close_gaps`] to work in.
    movers: Vec<u32>,
}

impl Living {
    /// `reads` says which of the fields before the traits anything reads.
    pub fn new(traits: usize, reads: impl Fn(usize) -> bool) -> Self {
        let kept = (0..TRAITS + traits).filter(|&field| field >= TRAITS || reads(field)).collect();
        Self { fields: vec![Vec::new(); TRAITS + traits], kept, ..Self::default() }
    }

    /// Replaces everyone by these rows of `people`.
    pub fn reset(&mut self, people: &People, rows: Vec<u32>) {
        for &field in &self.kept {
            let column = &mut self.fields[field];
            column.clear();
            match field {
                BIRTH => column.extend(rows.iter().map(|&row| people.birth[row as usize])),
                _ => column.extend(rows.iter().map(|&row| people.field(row as usize, field))),
            }
        }
        self.rows = rows;
        self.free.clear();
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.rows.len() - self.free.len()
    }

    pub fn slots(&self) -> impl Iterator<Item = u32> + '_ {
        (0..).zip(&self.rows).filter(|(_, row)| **row != NONE).map(|(slot, _)| slot)
    }

    #[inline(always)]
    pub fn get(&self, slot: u32, field: usize) -> f64 {
        self.fields[field][slot as usize]
    }

    /// Asks for all that is known of a slot.
    #[inline(always)]
    pub fn prefetch(&self, slot: u32, lists: &Lists) {
        self.kept.iter().for_each(|&field| prefetch(&self.fields[field], slot));
        prefetch(&self.rows, slot);
        prefetch(&lists.places, slot);
    }

    /// Gives a slot to the individual in `row`, who has these fields.
    #[inline(always)]
    pub fn add(&mut self, row: u32, field: impl Fn(usize) -> f64) -> u32 {
        let slot = self.free.pop().unwrap_or_else(|| self.grow());
        self.rows[slot as usize] = row;
        for &k in &self.kept {
            self.fields[k][slot as usize] = field(k);
        }
        slot
    }

    /// Gives `slots` to the rows from `first` on. Their fields have yet to be written.
    #[inline(always)]
    pub fn add_all(&mut self, first: u32, slots: &mut [u32]) {
        while self.free.len() < slots.len() {
            let slot = self.grow();
            self.free.insert(0, slot);
        }
        let (left, rows) = (self.free.len() - slots.len(), &mut self.rows[..]);
        for ((slot, &free), row) in slots.iter_mut().zip(self.free[left..].iter().rev()).zip(first..) {
            (*slot, rows[free as usize]) = (free, row);
        }
        self.free.truncate(left);
    }

    fn grow(&mut self) -> u32 {
        self.kept.iter().for_each(|&k| self.fields[k].push(0.0));
        self.rows.push(NONE);
        self.rows.len() as u32 - 1
    }

    /// Adds empty slots that are not free, with the fields of the first slot.
    #[inline(always)]
    pub fn pad(&mut self, slots: usize) {
        self.rows.resize(self.rows.len() + slots, NONE);
        for &field in &self.kept {
            let column = &mut self.fields[field];
            column.resize(self.rows.len(), column[0]);
        }
    }

    #[inline(always)]
    pub fn truncate(&mut self, slots: usize) {
        self.rows.truncate(slots);
        self.kept.iter().for_each(|&field| self.fields[field].truncate(slots));
    }

    /// Moves the last of the living into the free slots. `moved` is shown the slots that have been filled,
    /// and the first of those that were left, which are still there.
    #[inline(always)]
    pub fn close_gaps(&mut self, moved: impl FnOnce(&Self, &[u32], usize)) {
        let (len, rows) = (self.len(), &mut self.rows[..]);
        self.free.retain(|&slot| (slot as usize) < len);
        let mut mover = len;
        self.movers.clear();
        self.movers.extend(self.free.iter().map(|&gap| {
            while rows[mover] == NONE {
                mover += 1;
            }
            (rows[gap as usize], mover) = (rows[mover], mover + 1);
            mover as u32 - 1
        }));
        for &field in &self.kept {
            let column = &mut self.fields[field][..];
            self.free.iter().zip(&self.movers).for_each(|(&to, &from)| column[to as usize] = column[from as usize]);
        }
        moved(self, &self.free, len);
        self.free.clear();
        self.truncate(len);
    }

    /// Writes everyone's traits to their rows.
    pub fn write_all(&self, people: &mut People) {
        for (column, values) in people.traits.iter_mut().zip(&self.fields[TRAITS..]) {
            let mut column = column.as_mut();
            self.rows
                .iter()
                .zip(values)
                .filter(|(row, _)| **row != NONE)
                .for_each(|(&row, &value)| column.set(row as usize, value));
        }
    }

    /// Writes the traits of a slot to its row.
    #[inline]
    pub fn write_back(&self, slot: u32, row: u32, people: &mut People) {
        for (column, values) in people.traits.iter_mut().zip(&self.fields[TRAITS..]) {
            column.as_mut().set(row as usize, values[slot as usize]);
        }
    }
}

/// Slots sorted into numbered groups.
#[derive(Clone, Debug, Default)]
pub struct Lists {
    members: Vec<Vec<u32>>,
    /// The group of each slot, or `NONE`, and its position there.
    places: Vec<(u32, u32)>,
}

impl Lists {
    pub fn clear(&mut self, slots: usize) {
        self.members.truncate(64);
        self.members.iter_mut().for_each(Vec::clear);
        self.places.clear();
        self.places.resize(slots, (NONE, 0));
    }

    #[inline(always)]
    pub fn members(&self, group: u32) -> &[u32] {
        self.members.get(group as usize).map_or(&[], Vec::as_slice)
    }

    #[inline(always)]
    pub fn group(&self, slot: u32) -> u32 {
        self.places[slot as usize].0
    }

    #[inline(always)]
    pub fn insert(&mut self, slot: u32, group: u32) {
        if group as usize >= self.members.len() || slot as usize >= self.places.len() {
            self.grow(slot, group);
        }
        let members = &mut self.members[group as usize];
        self.places[slot as usize] = (group, members.len() as u32);
        members.push(slot);
    }

    fn grow(&mut self, slot: u32, group: u32) {
        self.members.resize_with(self.members.len().max(group as usize + 1), Vec::new);
        self.places.resize(self.places.len().max(slot as usize + 1), (NONE, 0));
    }

    /// Takes a slot out, if it is in. Returns the slot that took its position, or the same one.
    #[inline(always)]
    pub fn remove(&mut self, slot: u32) -> u32 {
        let Some(&(group, position)) = self.places.get(slot as usize).filter(|place| place.0 != NONE) else {
            return slot;
        };
        let members = &mut self.members[group as usize];
        let last = members[members.len() - 1];
        members.swap_remove(position as usize);
        self.places[last as usize].1 = position;
        self.places[slot as usize].0 = NONE;
        last
    }

    /// Readies a group for [`Lists::shift`].
    pub fn open(&mut self, group: u32) {
        self.grow(0, group);
    }

    /// Moves the member at a position to the end of a group that is open or has had members, and returns them.
    /// Both positions must be [placed](Lists::place) again.
    #[inline(always)]
    pub fn shift(&mut self, from: u32, position: u32, to: u32) -> u32 {
        let slot = self.members[from as usize].swap_remove(position as usize);
        self.members[to as usize].push(slot);
        slot
    }

    /// Records the place of whoever is at a position, and returns them.
    #[inline(always)]
    pub fn place(&mut self, group: u32, position: u32) -> Option<u32> {
        let slot = *self.members[group as usize].get(position as usize)?;
        self.places[slot as usize] = (group, position);
        Some(slot)
    }

    pub fn place_all(&mut self) {
        for (group, members) in (0..).zip(&self.members) {
            (0..).zip(members).for_each(|(position, &slot)| self.places[slot as usize] = (group, position));
        }
    }
}
