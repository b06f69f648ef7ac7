//! A piecewise-constant bound along one clock, inverted so that one draw crosses any number of cells.

use std::ops::Range;

use super::cells::{Cutter, Fineness, Probe, Verdict, bounds};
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
    before: f64,
    after: f64,
    /// The cell that ends the stretch.
    barrier: u32,
}

impl Cell {
    fn barrier(start: f64, end: f64) -> Self {
        Self { start, end, high: 0.0, sure: 0.0, inverse: 0.0, before: 0.0, after: f64::INFINITY, barrier: 0 }
    }

    #[inline(always)]
    pub fn is_barrier(&self) -> bool {
        self.after == f64::INFINITY
    }
}

/// For each of some increasing values, the first of `cells` that it has not `passed`. Any value up to the next
/// nearly always lies in that cell or the one after.
fn guide(cells: Range<usize>, values: impl Iterator<Item = f64>, passed: impl Fn(usize, f64) -> bool) -> Box<[u32]> {
    let mut cell = cells.start;
    let guide = values.map(|value| {
        cell += (cell..cells.end - 1).take_while(|&cell| passed(cell, value)).count();
        cell as u32
    });
    guide.collect()
}

/// A guide to the cells by the clock, in equal steps.
#[derive(Clone, Debug)]
struct Along {
    cells: Box<[u32]>,
    steps_per_unit: f64,
}

impl Along {
    fn new(cells: &[Cell], start: f64, end: f64) -> Self {
        let steps = (4 * cells.len()).next_power_of_two().min(1 << 14);
        let steps_per_unit = (steps as f64 / (end - start)).min(f64::MAX);
        // A hair to the right, so that a jump on a step of the guide needs no second look.
        let values = (0..=steps).map(|step| start + (step as f64 + 1e-6) / steps_per_unit);
        Self { cells: guide(0..cells.len(), values, |k, x| cells[k].end <= x), steps_per_unit }
    }

    #[inline(always)]
    fn get(&self, from_start: f64) -> u32 {
        // With 2^32 added, the whole part is in these bits, which is cheaper than a cast.
        let step = ((from_start * self.steps_per_unit + 4_294_967_296.0).to_bits() >> 20) as u32;
        self.cells.get(step as usize).copied().unwrap_or(0)
    }
}

/// A guide to the cells of one stretch by the leading bits of the integral, which in a life table spans many
/// powers of two.
#[derive(Clone, Debug)]
struct Within {
    cells: Box<[u32]>,
    least: f64,
    most: f64,
    dropped_bits: u32,
}

impl Within {
    fn new(cells: &[Cell], stretch: Range<usize>) -> Self {
        let own = &cells[stretch.clone()];
        let total = own[own.len() - 1].before.max(f64::MIN_POSITIVE);
        let first = own.iter().map(|cell| cell.before).find(|&before| before > 0.0).unwrap_or(total);
        let least = (first / 2.0).max(own[own.len() / 2].before / 1024.0).max(total * 1e-18);
        let binades = 2 + ((total.to_bits() - least.to_bits()) >> 52) as usize;
        let dropped_bits = 52 - (12 * own.len() / binades).clamp(1, 1024).ilog2();
        let steps = least.to_bits() >> dropped_bits..=(total.to_bits() >> dropped_bits) + 1;
        let value = |step: u64| f64::from_bits(step << dropped_bits);
        let (least, most) = (value(*steps.start()), value(*steps.end()));
        Self { cells: guide(stretch, steps.map(value), |k, sum| cells[k].after <= sum), least, most, dropped_bits }
    }

    #[inline(always)]
    fn get(&self, integral: f64) -> u32 {
        let integral = if integral > self.least { integral } else { self.least };
        let integral = if integral < self.most { integral } else { self.most };
        self.cells[((integral.to_bits() - self.least.to_bits()) >> self.dropped_bits) as usize]
    }
}

#[derive(Clone, Debug)]
pub struct Envelope {
    cells: Box<[Cell]>,
    start: f64,
    end: f64,
    along: Along,
    /// For the stretch with the most cells.
    within: Within,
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
    pub fn new(probe: &mut Probe, (start, end): (f64, f64), fineness: Fineness, pulse: &mut Pulse) -> Result<Self> {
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
        let (along, within) = (Along::new(&cells[..cells.len() - 1], start, end), Within::new(&cells, longest));
        Ok(Self { cells: cells.into(), start, end, along, within, verdicts, levels })
    }

    #[inline(always)]
    pub fn covers(&self, x: f64) -> bool {
        (self.start <= x) & (x < self.end)
    }

    pub fn size(&self) -> usize {
        2 * self.cells.len() + self.levels.len() / 4
    }

    #[inline(always)]
    pub fn cell(&self, k: usize) -> &Cell {
        &self.cells[k]
    }

    /// The levels of the members in a cell; none where there is one member.
    #[inline(always)]
    pub fn levels(&self, k: usize, members: usize) -> &[(f64, f64)] {
        self.levels.get(k * members..(k + 1) * members).unwrap_or_default()
    }

    /// Goes from `x`, which it [covers](Self::covers), until the integral of the bound has grown by `mass` or
    /// a barrier starts. Returns that place, which rounding may put just before `x`, and its cell.
    #[inline(always)]
    pub fn advance(&self, x: f64, mass: f64) -> (f64, usize, &Cell) {
        let (target, barrier) = self.target(x, self.guess(x), mass);
        self.land(target, barrier, self.guess_landing(target))
    }

    /// Whether there are so few cells, in one stretch, that [`Envelope::scan`] pays.
    #[inline(always)]
    pub fn is_short(&self) -> bool {
        self.cells.len() <= SHORT && self.cells[0].barrier as usize == self.cells.len() - 1
    }

    /// [`Envelope::advance`] in a short envelope, to the last bit, by trying every cell on whole vectors.
    /// Returns the places and the [`Cell::sure`] of each.
    #[inline(always)]
    pub fn scan<const N: usize>(&self, x: &[f64; N], mass: &[f64; N]) -> ([f64; N], [f64; N]) {
        let (mut target, mut at, mut sure) = ([0.0; N], [0.0; N], [0.0; N]);
        for &Cell { start, high, before, .. } in &self.cells {
            for k in 0..N {
                target[k] = either(start <= x[k], before + high * (x[k] - start), target[k]);
            }
        }
        for k in 0..N {
            target[k] += mass[k];
        }
        for &Cell { start, inverse, before, sure: share, .. } in &self.cells {
            for k in 0..N {
                at[k] = either(before <= target[k], start + (target[k] - before) * inverse, at[k]);
                sure[k] = either(before <= target[k], share, sure[k]);
            }
        }
        (at, sure)
    }

    /// The cell of `x`, or nearly.
    #[inline(always)]
    pub fn guess(&self, x: f64) -> u32 {
        self.along.get(x - self.start)
    }

    /// The integral at which a search ends, and the barrier of its stretch.
    #[inline(always)]
    pub fn target(&self, x: f64, guess: u32, mass: f64) -> (f64, u32) {
        let guess = guess as usize;
        let mut cell = &self.cells[guess + usize::from(x >= self.cells[guess].end)];
        if !(cell.start <= x && x < cell.end) {
            cell = &self.cells[self.search(move |cell| cell.end <= x)];
        }
        (cell.before + cell.high * (x - cell.start) + mass, cell.barrier)
    }

    /// The cell in which the integral reaches `target`, or nearly.
    #[inline(always)]
    pub fn guess_landing(&self, target: f64) -> u32 {
        self.within.get(target)
    }

    #[inline(always)]
    pub fn land(&self, target: f64, barrier: u32, guess: u32) -> (f64, usize, &Cell) {
        let guess = guess as usize;
        let mut k = guess + usize::from(target >= self.cells[guess].after);
        let mut cell = &self.cells[k];
        if !(cell.barrier == barrier && cell.before <= target && target < cell.after) {
            k = self.search(move |cell| (cell.barrier < barrier) | (cell.barrier == barrier) & (cell.after <= target));
            cell = &self.cells[k];
        }
        (cell.start + (target - cell.before) * cell.inverse, k, cell)
    }

    #[cold]
    #[inline(never)]
    fn search(&self, passed: impl Fn(&Cell) -> bool) -> usize {
        self.cells.partition_point(passed)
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
