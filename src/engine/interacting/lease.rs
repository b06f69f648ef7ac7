//! The terms on which a batch of candidates is drawn: a range for each class and each total.

use super::census::{Census, NOBODY};
use crate::expr::graph::Var;
use crate::expr::interval::Interval;

/// Slots that are this far apart share a mark, which only costs a second look.
pub const MARKS: usize = 1 << 14;

pub struct Lease {
    pub open: bool,
    /// Whether anything has left its range.
    pub broken: bool,
    /// The fewest and the most members of each class.
    pub classes: Vec<(u32, u32)>,
    totals: Vec<Interval>,
    /// The slots touched in this batch are marked with its `number`. The last mark is nobody's.
    pub marks: Box<[u8; MARKS + 1]>,
    pub number: u8,
}

impl Lease {
    pub fn new() -> Self {
        let (classes, totals) = Default::default();
        Self { open: false, broken: false, classes, totals, marks: Box::new([0; MARKS + 1]), number: 0 }
    }

    /// Sets the ranges around the present state, for a batch of `size` candidates.
    pub fn renew(&mut self, census: &Census, size: usize, living: usize) {
        (self.broken, self.number) = (false, self.number.wrapping_add(1));
        if self.number == 0 {
            self.marks.fill(0);
            self.number = 1;
        }
        let slack = |count: u32| (size as u32 * 3 / 8 + count / 1024).min(count);
        self.classes.clear();
        self.classes.push((1, 1));
        self.classes.extend(census.counts[1..].iter().map(|&count| (count - slack(count), count + slack(count))));
        self.totals.clear();
        for total in 0..census.weights(NOBODY).len() {
            let mut range = Interval::point(0.0);
            if census.goes_by_class() {
                for (class, &(fewest, most)) in (0..).zip(&self.classes).filter(|(_, range)| range.1 > 0) {
                    let part =
                        Interval::of([fewest, most].map(|count| f64::from(count) * census.weights(class)[total]));
                    range = Interval::new(range.lo + part.lo, range.hi + part.hi).or_nan(range.nan | part.nan);
                }
            } else {
                let (value, share) =
                    (census.total(total as u32, NOBODY), f64::from(slack(living as u32)) / living as f64);
                range = Interval::of([value * (1.0 - share), value * (1.0 + share)]);
            }
            // A tally of weights that are no ints rounds otherwise.
            let [below, above] = [range.lo, range.hi].map(|end| 1e-12 * end.abs());
            self.totals.push(Interval { lo: range.lo - below, hi: range.hi + above, ..range });
        }
    }

    /// The range of a total.
    pub fn total(&self, var: Var) -> Interval {
        if let Var::Total(total) = var { self.totals[total as usize] } else { Interval::NAN }
    }

    /// How many may join, and how many leave, whatever their classes.
    pub fn budget(&self, census: &Census) -> [usize; 2] {
        let classes = self.classes.iter().zip(&census.counts).skip(1).filter(|(range, _)| range.1 > 0);
        classes.fold([usize::MAX; 2], |[up, down], (&(fewest, most), &count)| {
            [up.min(most.saturating_sub(count) as usize), down.min(count.saturating_sub(fewest) as usize)]
        })
    }

    #[inline(always)]
    pub fn touch(&mut self, slot: u32) {
        self.marks[slot as usize % MARKS] = self.number;
    }

    #[inline(always)]
    pub fn is_touched(&self, slot: u32) -> bool {
        self.marks[slot as usize % MARKS] == self.number
    }

    /// Notes that the size of a class has changed.
    #[inline(always)]
    pub fn resize(&mut self, class: u32, census: &Census) {
        let holds = |&(fewest, most): &(u32, u32)| (fewest..=most).contains(&census.counts[class as usize]);
        self.broken |= !self.classes.get(class as usize).is_some_and(holds);
    }

    /// Notes the totals as they are now.
    pub fn follow(&mut self, census: &Census) {
        self.broken |= !(0..).zip(&self.totals).all(|(total, range)| range.contains(census.total(total, NOBODY)));
    }
}
