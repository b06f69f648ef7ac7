//! A piecewise-constant bound along one clock, inverted so that one draw crosses any number of cells.

use std::ops::Range;

use super::cells::{Cutter, Fineness, Probe, Verdict, bounds};
use super::guides::{Along, Outline, Ruler, Store, Within};
use super::lanes::either;
use crate::engine::control::Pulse;
use crate::error::Result;

/// Past this many cells, or this many without a bound, the rest is left to each individual alone.
const MAX_CELLS: usize = 1 << 18;
const MAX_POLES: usize = 4;
/// A stretch ends where its integral passes this, because later cells would be lost in its rounding.
const MAX_INTEGRAL: f64 = 1e7;
/// Up to this many cells, trying them all is quicker than a guide.
const SHORT: usize = 16;
/// No cell holds this much of the integral, and no draw asks for more.
pub const MAX_MASS: f64 = 1e290;

/// Bounded cells come in stretches. Each ends in a barrier: a cell, perhaps of no width, that stops every draw.
#[derive(Clone, Copy, Debug)]
#[repr(align(64))]
pub struct Cell {
    pub start: f64,
    pub end: f64,
    pub high: f64,
    /// A level under this share of `high` is accepted unseen, where there is one member.
    pub sure: f64,
    /// One over `high`; 0 for a barrier.
    inverse: f64,
    /// The integral of `high` from the start of the stretch to the cell's start and to its end.
    pub before: f64,
    pub after: f64,
    /// The cell that ends the stretch.
    barrier: u32,
}

impl Cell {
    fn barrier(start: f64, end: f64) -> Self {
        Self { start, end, high: 0.0, sure: 0.0, inverse: 0.0, before: 0.0, after: f64::INFINITY, barrier: 0 }
    }

    /// The integral of the stretch up to `x`, in this cell.
    #[inline(always)]
    pub fn integral(&self, x: f64) -> f64 {
        self.before + self.high * (x - self.start)
    }

    #[inline(always)]
    pub fn is_barrier(&self) -> bool {
        self.after == f64::INFINITY
    }
}

/// A bound over one page of a clock. Its cells and guides are in a [`Store`].
#[derive(Clone, Debug)]
#[repr(C, align(64))]
pub struct Envelope {
    cells: Range<usize>,
    start: f64,
    end: f64,
    along: Along,
    /// For the stretch with the most cells.
    within: Within,
    pub outline: Outline,
    /// Why each barrier of some width is one.
    pub verdicts: Vec<Verdict>,
    /// Where there are several members, for each cell and member: the level under which that member
    /// is accepted unseen, and the level at which the next member starts.
    levels: Vec<(f64, f64)>,
}

/// Appends the levels of each member on the probe's last box.
pub fn stack_levels(probe: &Probe, levels: &mut Vec<(f64, f64)>) {
    let mut base = 0.0;
    levels.extend((0..probe.shapes.tape().outputs.len()).map(|member| {
        let (low, high) = bounds(probe.shapes.range(member));
        let certain = base + low;
        base += high;
        (certain, base)
    }));
}

/// The member whose share holds `level`, and where that share starts and stops being certain.
#[inline(always)]
pub fn member_at(levels: &[(f64, f64)], level: f64) -> (usize, f64, f64) {
    let member = levels.partition_point(|share| share.1 <= level).min(levels.len() - 1);
    (member, member.checked_sub(1).map_or(0.0, |before| levels[before].1), levels[member].0)
}

impl Envelope {
    pub fn new(
        probe: &mut Probe,
        (start, end): (f64, f64),
        fineness: Fineness,
        (ruler, store): (Ruler, &mut Store),
        pulse: &mut Pulse,
    ) -> Result<Self> {
        let members = probe.shapes.tape().outputs.len();
        let (mut cells, mut verdicts, mut levels): (Vec<Cell>, Vec<Verdict>, _) = (vec![], vec![], vec![]);
        let (mut cutter, mut poles) = (Cutter::new(start, end, fineness), 0);
        while let Some((from, mut to, mut verdict)) = cutter.next(probe, pulse)? {
            poles += usize::from(matches!(verdict, Verdict::Invalid(_, f64::INFINITY)));
            if poles > MAX_POLES || cells.len() * members > MAX_CELLS {
                (to, verdict) = (end, Verdict::Alone);
            }
            let own = levels.len();
            stack_levels(probe, &mut levels);
            let (low, high) = (levels[own].0, levels[own + members - 1].1);
            if verdict == Verdict::Bounded && !(high * (end - start) < MAX_MASS / 2.0) {
                verdict = Verdict::Alone;
            }
            let bounded = verdict == Verdict::Bounded;
            let open = cells.last().filter(|last| !last.is_barrier());
            let before = open.map_or(0.0, |last| last.before + last.high * (last.end - last.start));
            let alike = if bounded { open.is_some() && levels[own - members..own] == levels[own..] } else { true };
            match cells.last_mut() {
                Some(last) if alike && verdicts.last() == Some(&verdict) => {
                    last.end = to;
                    levels.truncate(own);
                }
                _ if bounded => {
                    let full = before * fineness.scale > MAX_INTEGRAL;
                    if full {
                        cells.push(Cell::barrier(from, from));
                        verdicts.push(Verdict::Alone);
                        levels.extend_from_within(own..);
                    }
                    let (before, inverse) = (if full { 0.0 } else { before }, high.recip().min(f64::MAX));
                    let sure = if low == high { 1.0 } else { low / high };
                    cells.push(Cell { start: from, end: to, high, sure, inverse, before, after: 0.0, barrier: 0 });
                    verdicts.push(verdict);
                }
                _ => {
                    cells.push(Cell::barrier(from, to));
                    verdicts.push(verdict);
                }
            }
            if to == end {
                break;
            }
        }
        cells.push(Cell::barrier(end, end));
        verdicts.push(Verdict::Alone);
        levels.resize(if members > 1 { cells.len() * members } else { 0 }, (0.0, 0.0));
        let longest = link(&mut cells);
        let outline = Outline::new(&cells[longest.clone()], ruler);
        let along = Along::new(&cells[..cells.len() - 1], start, end, store);
        let (within, first) = (Within::new(&cells, longest, store), store.cells.len());
        store.cells.append(&mut cells);
        Ok(Self { cells: first..store.cells.len(), start, end, along, within, outline, verdicts, levels })
    }

    #[inline(always)]
    pub fn covers(&self, x: f64) -> bool {
        (self.start <= x) & (x < self.end)
    }

    pub fn size(&self) -> usize {
        2 * self.cells.len() + self.levels.len() / 4 + 16
    }

    #[inline(always)]
    pub fn cell<'a>(&self, store: &'a Store, k: usize) -> &'a Cell {
        &store.cells[self.cells.start + k]
    }

    /// The levels of the members in a cell; none where there is one member.
    #[inline(always)]
    pub fn levels(&self, k: usize, members: usize) -> &[(f64, f64)] {
        self.levels.get(k * members..(k + 1) * members).unwrap_or_default()
    }

    /// Goes from `x`, which it [covers](Self::covers), until the integral of the bound has grown by `mass` or
    /// a barrier starts. Returns that place, which rounding may put just before `x`, and its cell.
    #[inline(always)]
    pub fn advance<'a>(&self, store: &'a Store, x: f64, mass: f64) -> (f64, usize, &'a Cell) {
        let (target, barrier) = self.target(store, x, self.guess(store, x), mass);
        self.land(store, target, barrier, self.guess_landing(store, target))
    }

    /// Whether there are so few cells, in one stretch, that [`Envelope::scan`] pays.
    #[inline(always)]
    pub fn is_short(&self, store: &Store) -> bool {
        self.cells.len() <= SHORT && self.cell(store, 0).barrier as usize == self.cells.len() - 1
    }

    /// [`Envelope::advance`] in a short envelope, to the last bit, by trying every cell on whole vectors.
    /// Returns the places and the [`Cell::sure`] of each.
    #[inline(always)]
    pub fn scan<const N: usize>(&self, store: &Store, x: &[f64; N], mass: &[f64; N]) -> ([f64; N], [f64; N]) {
        let (mut target, mut at, mut sure) = ([0.0; N], [0.0; N], [0.0; N]);
        for &Cell { start, high, before, .. } in &store.cells[self.cells.clone()] {
            for k in 0..N {
                target[k] = either(start <= x[k], before + high * (x[k] - start), target[k]);
            }
        }
        for k in 0..N {
            target[k] += mass[k];
        }
        for &Cell { start, inverse, before, sure: share, .. } in &store.cells[self.cells.clone()] {
            for k in 0..N {
                at[k] = either(before <= target[k], start + (target[k] - before) * inverse, at[k]);
                sure[k] = either(before <= target[k], share, sure[k]);
            }
        }
        (at, sure)
    }

    /// The cell of `x`, or nearly.
    #[inline(always)]
    pub fn guess(&self, store: &Store, x: f64) -> u32 {
        self.along.get(store, x - self.start)
    }

    /// The integral at which a search ends, and the barrier of its stretch.
    #[inline(always)]
    pub fn target(&self, store: &Store, x: f64, guess: u32, mass: f64) -> (f64, u32) {
        let guess = guess as usize;
        let mut cell = self.cell(store, guess + usize::from(x >= self.cell(store, guess).end));
        if !(cell.start <= x && x < cell.end) {
            cell = self.cell(store, self.search(store, move |cell| cell.end <= x));
        }
        (cell.integral(x) + mass, cell.barrier)
    }

    /// The cell in which the integral reaches `target`, or nearly.
    #[inline(always)]
    pub fn guess_landing(&self, store: &Store, target: f64) -> u32 {
        self.within.get(store, target)
    }

    #[inline(always)]
    pub fn land<'a>(&self, store: &'a Store, target: f64, barrier: u32, guess: u32) -> (f64, usize, &'a Cell) {
        let guess = guess as usize;
        let mut k = guess + usize::from(target >= self.cell(store, guess).after);
        let mut cell = self.cell(store, k);
        if !(cell.barrier == barrier && cell.before <= target && target < cell.after) {
            let passed =
                move |cell: &Cell| (cell.barrier < barrier) | (cell.barrier == barrier) & (cell.after <= target);
            k = self.search(store, passed);
            cell = self.cell(store, k);
        }
        (cell.start + (target - cell.before) * cell.inverse, k, cell)
    }

    #[cold]
    #[inline(never)]
    fn search(&self, store: &Store, passed: impl Fn(&Cell) -> bool) -> usize {
        store.cells[self.cells.clone()].partition_point(passed)
    }
}

/// Completes the integrals and the barrier of each cell, and returns the stretch with the most cells.
fn link(cells: &mut [Cell]) -> Range<usize> {
    let (mut first, mut longest) = (0, 0..0);
    for stretch in cells.split_inclusive_mut(Cell::is_barrier) {
        let (end, mut integral) = (first + stretch.len(), 0.0);
        for cell in stretch {
            (cell.before, cell.barrier) = (integral, end as u32 - 1);
            if !cell.is_barrier() {
                integral += cell.high * (cell.end - cell.start);
                cell.after = integral;
            }
        }
        longest = if end - first > longest.len() { first..end } else { longest };
        first = end;
    }
    longest
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::super::channel::{Rate, channels};
    use super::super::shape::Span;
    use super::*;
    use crate::engine::control::Control;
    use crate::{Event, I, Model, curve};

    /// The envelope on ages 0 to 128 of a rate with these widths and values of its steps, and 1 after them.
    fn envelope(steps: &[(f64, f64)], store: &mut Store) -> Envelope {
        let ends = steps.iter().scan(0.0, |end, step| Some(std::mem::replace(end, *end + step.0) + step.0));
        let values: Vec<f64> = steps.iter().map(|step| step.1).chain([1.0]).collect();
        let rate = curve::step(&ends.collect::<Vec<_>>(), &values).call(I.age());
        let checked = Model::new([], [Event::death(rate)], None).unwrap().checked;
        let root = checked.rules[0].timing.root();
        let (rate, span) =
            (Rate { tag: 0, root, salt: 0, lethal: true }, Span { start: 0.0, until: 1.0, age_max: 128.0 });
        let channel = &mut channels(&mut checked.graph.clone(), &[rate], span).0[0];
        let probe = &mut Probe { shapes: &mut channel.shapes, clocks: &channel.clocks, others: &[] };
        let fineness = Fineness { scale: 1.0, shared: true, blur: None };
        Envelope::new(
            probe,
            (0.0, 128.0),
            fineness,
            (Ruler::new((0.0, 128.0)), store),
            &mut Pulse::new(&Control::new(None)),
        )
        .unwrap()
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        /// A result must not depend on which way a lane was served, so the short cuts agree to the last bit.
        #[test]
        fn every_search_agrees_with_a_plain_one(
            steps in prop::collection::vec((0.01..9.0, prop_oneof![4 => 0.0..0.2, 2 => Just(0.0), 1 => Just(-1.0), 1 => Just(1e9)]), 1..30),
            searches in prop::collection::vec((0.0..128.0, 0.0..30.0, 0.0..2.0), 50),
        ) {
            // The second envelope lies behind the first, and shares one of its guides.
            let store = &mut Store::default();
            let [_, envelope] = [(); 2].map(|()| envelope(&steps, store));
            let cells = &store.cells[envelope.cells.clone()];
            for (x, length, mass) in searches {
                let first = cells.iter().position(|cell| x < cell.end).unwrap();
                let target = cells[first].integral(x) + mass;
                let plain = first + cells[first..].iter().position(|cell| target < cell.after).unwrap();
                let (at, k, cell) = envelope.advance(store, x, mass);
                prop_assert_eq!(k, plain);
                let [before, after] = Ruler::new((0.0, 128.0)).marks(x, x + length).map(|it| envelope.outline.height(it));
                let passes = f64::from(Outline::rise(before, after)) < mass;
                prop_assert!(!passes || at >= x + length);
                prop_assert!(!envelope.is_short(store) || envelope.scan(store, &[x], &[mass]) == ([at], [cell.sure]));
            }
        }
    }
}
