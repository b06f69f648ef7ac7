//! The terms on which a batch of candidates is drawn: a range for each class, roster and common factor.

use super::census::{Census, NOBODY};
use super::pools::Pools;
use crate::expr::graph::Var;
use crate::expr::interval::Interval;

/// Slots that are this far apart share a mark, which only costs a second look.
const MARKS: usize = 1 << 14;

pub struct Lease {
    pub open: bool,
    /// Whether anything has left its range.
    pub broken: bool,
    /// The fewest and the most members of each class.
    pub classes: Vec<(u32, u32)>,
    /// Each roster that is drawn from and lists its own members, and the most that it may hold.
    rosters: Vec<(usize, usize)>,
    pub commons: Vec<Interval>,
    /// How many events a batch holds at most.
    size: usize,
    /// The slots touched in this batch are marked with its `number`.
    marks: Box<[u8; MARKS]>,
    number: u8,
}

impl Lease {
    pub fn new() -> Self {
        let (classes, rosters, commons) = Default::default();
        Self { open: false, broken: false, classes, rosters, commons, size: 0, marks: Box::new([0; MARKS]), number: 0 }
    }

    /// How far a count may stray: two deviations of a walk of that many events, and some room for a trend.
    fn slack(&self, count: usize) -> usize {
        (self.size / 8 + 4 + count / 512).min(count)
    }

    /// The places among which a member of so many is drawn.
    pub fn places(&self, count: usize) -> usize {
        count + self.slack(count)
    }

    /// Sets the ranges around the present state. Returns whether the common factors are sure to be valid.
    pub fn renew(&mut self, census: &Census, pools: &mut Pools, (size, living): (usize, usize)) -> bool {
        (self.size, self.broken, self.number) = (size, false, self.number.wrapping_add(1));
        if self.number == 0 {
            self.marks.fill(0);
            self.number = 1;
        }
        self.classes.clear();
        self.classes.push((1, 1));
        for &count in &census.counts[1..] {
            let slack = self.slack(count as usize) as u32;
            self.classes.push((count - slack, count + slack));
        }
        self.rosters.clear();
        for kernel in pools.terms.iter().filter_map(|pooled| pooled.term.draws) {
            if census.is_listed(kernel.roster) {
                self.rosters.push((kernel.roster, self.places(census.roster(kernel.roster, NOBODY).len())));
            }
        }
        let share = self.slack(living) as f64 / living as f64;
        let range = |var| {
            let Var::Total(total) = var else { return Interval::NAN };
            if !census.goes_by_class() {
                let value = census.total(total, NOBODY);
                return Interval::of([value * (1.0 - 2.0 * share), value * (1.0 + 2.0 * share)]);
            }
            let sum = (0..).zip(&self.classes).filter(|(_, range)| range.1 > 0).fold(Interval::point(0.0), |sum, (class, range)| {
                let part = Interval::of([range.0, range.1].map(|count| f64::from(count) * census.weights(class)[total as usize]));
                Interval::new(sum.lo + part.lo, sum.hi + part.hi).or_nan(sum.nan | part.nan)
            });
            // Weights that are no ints round otherwise in a tally.
            Interval::new(sum.lo - 1e-12 * sum.lo.abs(), sum.hi + 1e-12 * sum.hi.abs()).or_nan(sum.nan)
        };
        pools.bound_commons(range, &mut self.commons);
        self.commons.iter().all(|range| !range.nan && range.lo >= 0.0 && range.hi.is_finite())
    }

    #[inline(always)]
    pub fn touch(&mut self, slot: u32) {
        self.marks[slot as usize % MARKS] = self.number;
    }

    #[inline(always)]
    pub fn is_touched(&self, slot: u32) -> bool {
        self.marks[slot as usize % MARKS] == self.number
    }

    /// Notes that a class has lost a member.
    #[inline(always)]
    pub fn shrink(&mut self, class: u32, census: &Census) {
        self.broken |= self.classes.get(class as usize).is_none_or(|range| census.counts[class as usize] < range.0);
    }

    /// Notes that a class has gained a member.
    #[inline(always)]
    pub fn grow(&mut self, class: u32, census: &Census) {
        self.broken |= self.classes.get(class as usize).is_none_or(|range| census.counts[class as usize] > range.1);
        for &(roster, most) in &self.rosters {
            self.broken |= census.roster(roster, NOBODY).len() > most;
        }
    }

    /// Notes the common factors as they are now.
    #[inline(always)]
    pub fn follow(&mut self, pools: &Pools) {
        self.broken |= !pools.pools.iter().zip(&self.commons).all(|(pool, range)| range.contains(pool.common));
    }
}
