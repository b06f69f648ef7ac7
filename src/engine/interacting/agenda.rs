//! What is known to come: arrivals, the next event on each personal clock, turns and `age_max`.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use super::living::NONE;

#[derive(Clone, Copy, Debug)]
pub enum What {
    /// Those of the input who are born or enter after the start.
    Arrivals,
    /// A search for those who will soon reach `age_max`.
    Search,
    /// A candidate on a personal clock, drawn in this round of those clocks.
    Clock {
        clocks: u16,
        round: u32,
        source: u16,
        rule: u16,
        position: f64,
        fault: Option<f64>,
    },
    Turn(u16),
    AgeMax,
}

#[derive(Clone, Copy, Debug)]
pub struct Item {
    pub time: f64,
    pub slot: u32,
    /// The slot's stamp when this was planned; a change of traits, or death, makes it stale.
    pub stamp: u32,
    pub what: What,
}

impl Item {
    /// Its order within one instant.
    pub fn turn(&self) -> u32 {
        match self.what {
            What::Arrivals => 0,
            What::Search => 1,
            What::Clock { .. } => 2,
            What::Turn(rule) => 3 + u32::from(rule),
            What::AgeMax => u32::MAX,
        }
    }
}

/// The earliest is the greatest, for the heap.
impl Ord for Item {
    fn cmp(&self, other: &Self) -> Ordering {
        let time = other.time.partial_cmp(&self.time).unwrap_or(Ordering::Equal);
        time.then_with(|| (other.turn(), other.slot).cmp(&(self.turn(), self.slot)))
    }
}

impl PartialOrd for Item {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Item {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Item {}

#[derive(Clone, Debug, Default)]
pub struct Agenda {
    heap: BinaryHeap<Item>,
    stamps: Vec<u32>,
    /// The current round of each set of clocks.
    pub rounds: Vec<u32>,
    /// The size at which stale items are next thrown out.
    crowded: usize,
}

impl Agenda {
    pub fn clear(&mut self, clocks: usize) {
        self.heap.clear();
        self.stamps.clear();
        (self.rounds, self.crowded) = (vec![0; clocks], 1024);
    }

    #[inline(always)]
    pub fn next_time(&self) -> f64 {
        self.heap.peek().map_or(f64::INFINITY, |item| item.time)
    }

    /// Whether anything has been planned that [`Agenda::cancel`] would make stale.
    #[inline(always)]
    pub fn is_personal(&self) -> bool {
        !self.stamps.is_empty()
    }

    /// The next item, if it is a death at `age_max` and that is `wanted`.
    pub fn pop_age_max(&mut self, wanted: bool) -> Option<Item> {
        self.heap.peek().filter(|item| wanted && matches!(item.what, What::AgeMax))?;
        self.heap.pop()
    }

    pub fn push(&mut self, time: f64, slot: u32, what: What) {
        if slot != NONE && slot as usize >= self.stamps.len() && !matches!(what, What::AgeMax) {
            self.stamps.resize(slot as usize + 1, 0);
        }
        self.heap.push(Item { time, slot, stamp: self.stamp(slot), what });
        if self.heap.len() > self.crowded {
            let mut heap = std::mem::take(&mut self.heap);
            heap.retain(|item| self.is_current(item));
            (self.crowded, self.heap) = (2 * heap.len() + 1024, heap);
        }
    }

    #[inline(always)]
    fn stamp(&self, slot: u32) -> u32 {
        self.stamps.get(slot as usize).copied().unwrap_or(0)
    }

    /// Makes all that was planned for a slot stale, but for `age_max`.
    #[inline(always)]
    pub fn cancel(&mut self, slot: u32) {
        if let Some(stamp) = self.stamps.get_mut(slot as usize) {
            *stamp = stamp.wrapping_add(1);
        }
    }

    pub fn is_current(&self, item: &Item) -> bool {
        match item.what {
            What::AgeMax => true,
            What::Clock { clocks, round, .. } if self.rounds[usize::from(clocks)] != round => false,
            _ => self.stamp(item.slot) == item.stamp,
        }
    }

    pub fn pop(&mut self) -> Option<Item> {
        self.heap.pop()
    }

    /// The next item, if it shares the instant and the turn of `first`.
    pub fn pop_with(&mut self, first: &Item) -> Option<Item> {
        self.heap.peek().filter(|item| (item.time, item.turn()) == (first.time, first.turn()))?;
        self.heap.pop()
    }
}
