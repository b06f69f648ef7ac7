//! Following one channel along one life, to its next event.

use rand::Rng;

use super::cells::{Cutter, Fineness, Probe, Verdict};
use super::channel::Channel;
use super::envelope::{MAX_MASS, member_at, stack_levels};
use super::shelf::Shelf;
use crate::engine::control::Pulse;
use crate::error::Result;
use crate::expr::interval::Interval;
use crate::math;
use crate::random::{exponential, uniform};

/// A position on the clock, a member of the channel, and its invalid value if it has one.
pub type Found = (f64, usize, Option<f64>);

/// How much of a shape's integral passes before the next candidate, from a uniform draw.
#[inline(always)]
fn mass(uniform: f64, factor: f64) -> f64 {
    let mut mass = [uniform];
    masses(&mut mass, &[factor]);
    mass[0]
}

/// Turns each uniform draw into its [`mass`]. Short loops let the processor overlap many lanes.
#[inline(always)]
pub fn masses(draws: &mut [f64], factors: &[f64]) {
    for draw in &mut *draws {
        *draw = math::log_of_normal(1.0 - *draw);
    }
    for (draw, factor) in draws.iter_mut().zip(factors) {
        let mass = (*draw / factor).abs();
        *draw = if mass < MAX_MASS { mass } else { MAX_MASS };
    }
}

/// A little less than [`mass`] times the factor, and cheaper: the first terms of the logarithm's series.
#[inline(always)]
pub fn least_wait(uniform: f64) -> f64 {
    uniform * (0.999 + uniform * (0.5 + uniform * (1.0 / 3.0)))
}

/// One search, in terms of the first clock.
pub struct Walk<'a, R> {
    pub channel: &'a mut Channel,
    /// How far each other clock is ahead of the first, then the parameters.
    pub others: &'a [Interval],
    pub factor: f64,
    pub end: f64,
    /// The sizes of the time and of the clock's offset, added up: their rounding blurs the edges of cells.
    pub size: f64,
    pub rng: &'a mut R,
    /// The candidates rejected so far, by tag.
    pub rejected: &'a mut [u64],
}

impl<R: Rng> Walk<'_, R> {
    /// The first event from `x` on.
    pub fn from(&mut self, mut x: f64, shelf: &mut Shelf, pulse: &mut Pulse) -> Result<Option<Found>> {
        'pages: while x < self.end {
            let Some((envelope, store)) = shelf.find(self.channel, self.others, (x, self.factor), pulse)? else {
                return self.alone(x, self.end, pulse);
            };
            while envelope.covers(x) {
                let share = uniform(self.rng);
                let (at, k, cell) = envelope.advance(store, x, mass(uniform(self.rng), self.factor));
                x = at.max(x);
                if !(x < self.end) {
                    break 'pages;
                }
                let found = if cell.is_barrier() {
                    let start = std::mem::replace(&mut x, cell.end);
                    match envelope.verdicts[k] {
                        Verdict::Invalid(member, value) => self.invalid(start, x, member, value),
                        _ => self.alone(start, x.min(self.end), pulse)?,
                    }
                } else {
                    match envelope.levels(k, self.channel.members.len()) {
                        [] if share < cell.sure => Some((x, 0, None)),
                        [] => self.test(x, (cell.start, cell.end), 0, share * cell.high),
                        levels => self.choose(x, (cell.start, cell.end), levels, share * cell.high),
                    }
                };
                if found.is_some() {
                    return Ok(found);
                }
                pulse.beat(1)?;
            }
        }
        Ok(None)
    }

    fn invalid(&self, start: f64, end: f64, member: usize, value: f64) -> Option<Found> {
        if self.factor == 0.0 && value.is_finite() {
            // A shape below 0 is harmless where its factor is 0.
            return None;
        }
        // An invalid stretch shorter than this is the rounding of an edge, not a place where someone lives.
        let (sliver, length) = (1e-12 * self.size.max(start.abs()), end.min(self.end) - start);
        (length > sliver || value == f64::INFINITY && length < 1e3 * sliver + 1e-280).then_some((
            start + (length / 2.0).min(1e3 * sliver),
            member,
            Some(value),
        ))
    }

    fn probe(&mut self) -> Probe<'_> {
        Probe { shapes: &mut self.channel.shapes, clocks: &self.channel.clocks, others: self.others }
    }

    /// The member that a candidate's level falls to, if that member accepts it.
    fn choose(&mut self, x: f64, cell: (f64, f64), levels: &[(f64, f64)], level: f64) -> Option<Found> {
        let (member, base, certain) = member_at(levels, level);
        if level < certain { Some((x, member, None)) } else { self.test(x, cell, member, level - base) }
    }

    /// Evaluates a member at a candidate, and accepts it if it is above `level`.
    fn test(&mut self, x: f64, cell: (f64, f64), member: usize, level: f64) -> Option<Found> {
        let Channel { shapes, singles, clocks, .. } = self.channel;
        let mut probe = Probe { shapes: singles.get_mut(member).unwrap_or(shapes), clocks, others: self.others };
        probe.evaluate(x, cell.0, cell.1);
        match probe.shapes.intensity(0) {
            None => Some((x, member, Some(probe.shapes.value(0)))),
            Some(rate) if level < rate => Some((x, member, None)),
            Some(_) => {
                self.rejected[self.channel.members[member].tag] += 1;
                None
            }
        }
    }

    /// Thins from `start` to `end` against bounds worked out for this individual only.
    fn alone(&mut self, start: f64, end: f64, pulse: &mut Pulse) -> Result<Option<Found>> {
        if !(start < end) {
            return Ok(None);
        }
        let mut cutter = Cutter::new(start, end, Fineness { scale: self.factor, shared: false, blur: None });
        let mut levels = Vec::new();
        while let Some((start, end, verdict)) = cutter.next(&mut self.probe(), pulse)? {
            if let Verdict::Invalid(member, value) = verdict {
                match self.invalid(start, end, member, value) {
                    None => continue,
                    found => return Ok(found),
                }
            }
            levels.clear();
            stack_levels(&self.probe(), &mut levels);
            let (high, mut x) = (levels[levels.len() - 1].1, start);
            loop {
                x += exponential(self.rng) / (high * self.factor);
                if !(x < end) {
                    break;
                }
                pulse.beat(1)?;
                let level = uniform(self.rng) * high;
                if let found @ Some(_) = self.choose(x, (start, end), &levels, level) {
                    return Ok(found);
                }
            }
        }
        Ok(None)
    }
}
