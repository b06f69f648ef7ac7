//! Following one source along a life, to its next event.

use rand::Rng;

use super::cells::{Cutter, Fineness, Probe, Verdict};
use super::channel::Channel;
use super::envelope::{Advance, Envelope, stack_levels};
use super::{Hazards, MAX_CELLS, Source};
use crate::engine::control::Pulse;
use crate::error::Result;
use crate::expr::interval::Interval;
use crate::random::{exponential, uniform};

/// An envelope serves a range of at most this many inputs besides its own clock.
const MAX_BUCKETS: usize = 2;
/// A float parameter is bucketed by its sign, exponent and first five bits.
const DROPPED_BITS: u32 = 47;

/// The stretch of a life in which to look for an event.
#[derive(Clone, Copy, Debug)]
pub struct Leg {
    pub birth: f64,
    pub from: f64,
    pub to: f64,
    /// The [`Hit::clock`] to go on from, which is finer than `from`; NaN to start afresh.
    pub clock: f64,
    /// A further factor on the rates.
    pub gain: f64,
}

/// An event, or the first place where a rate is invalid.
#[derive(Clone, Copy, Debug)]
pub struct Hit {
    /// Infinite if nothing happens.
    pub time: f64,
    pub clock: f64,
    pub tag: usize,
    pub lethal: bool,
    /// The invalid value; infinity for a rate without a bound.
    pub fault: Option<f64>,
}

impl Hit {
    pub const NONE: Self = Self { time: f64::INFINITY, clock: f64::NAN, tag: 0, lethal: false, fault: None };
}

/// A position on the clock, a member of the channel, and its invalid value if it has one.
type Found = (f64, usize, Option<f64>);

/// One search, in terms of the first clock.
#[derive(Clone, Copy)]
struct Walk {
    source: Source,
    birth: f64,
    factor: f64,
    end: f64,
    /// An invalid stretch shorter than this is the rounding of an edge, not a place where someone lives.
    sliver: f64,
}

impl Walk {
    fn invalid(&self, start: f64, end: f64, member: usize, value: f64) -> Option<Found> {
        if self.factor == 0.0 && value.is_finite() {
            // A shape below 0 is harmless where its factor is 0.
            return None;
        }
        let (length, sliver) = (end.min(self.end) - start, self.sliver.max(1e-12 * start.abs()));
        (length > sliver || value == f64::INFINITY && length < 1e3 * sliver + 1e-280).then_some((
            start + (length / 2.0).min(1e3 * sliver),
            member,
            Some(value),
        ))
    }
}

/// The power of two at or below `x`.
fn binade(x: f64) -> f64 {
    f64::from_bits(x.to_bits() & 0x7ff << 52)
}

/// Writes how far each other clock is ahead of the first, then the parameters.
fn own_inputs(channel: &Channel, values: &[f64], birth: f64, others: &mut Vec<Interval>) {
    let born = |k: usize| if channel.clocks[k].from_birth { birth } else { 0.0 };
    let clocks = channel.clocks.len();
    others.clear();
    others.extend((1..clocks).map(|k| Interval::point((values[k] - values[0]) + (born(0) - born(k)))));
    others.extend(values[clocks..clocks + channel.params].iter().map(|&param| Interval::point(param)));
}

/// The member whose share holds `level`, and where that share starts and stops being certain.
#[inline]
fn member_at(levels: &[(f64, f64)], level: f64) -> (usize, f64, f64) {
    let member = levels.partition_point(|share| share.1 <= level).min(levels.len() - 1);
    (member, member.checked_sub(1).map_or(0.0, |before| levels[before].1), levels[member].0)
}

impl Hazards {
    /// The next event from one source of the selected individual.
    #[inline(always)]
    pub fn next(&mut self, source: usize, leg: Leg, rng: &mut impl Rng, pulse: &mut Pulse) -> Result<Hit> {
        let profile = &self.profiles[self.current];
        let source = profile.sources[source];
        let (channel, factor) = (&self.channels[source.channel], source.factor * leg.gain);
        let (time, (clock, member, fault)) = if let Some(first) = channel.clocks.first() {
            let offset = source.offset - if first.from_birth { leg.birth } else { 0.0 };
            let start = if leg.clock.is_nan() { leg.from + offset } else { leg.clock };
            let sliver = 1e-12 * (leg.from.abs() + offset.abs());
            let walk = Walk { source, birth: leg.birth, factor, end: leg.to + offset, sliver };
            let Some(found) = self.walk(walk, start, rng, pulse)? else { return Ok(Hit::NONE) };
            ((found.0 - offset).max(leg.from).min(leg.to), found)
        } else if factor.is_finite() {
            let time = leg.from + exponential(rng) / factor;
            if !(time < leg.to) {
                return Ok(Hit::NONE);
            }
            let member = match &profile.values[source.values..][..channel.members.len()] {
                [_] => 0,
                sums => {
                    let level = uniform(rng) * source.factor;
                    sums.partition_point(|&sum| sum <= level && sum < source.factor)
                }
            };
            (time, (f64::NAN, member, None))
        } else if leg.from < leg.to {
            (leg.from, (f64::NAN, 0, Some(factor)))
        } else {
            return Ok(Hit::NONE);
        };
        let rate = &self.channels[source.channel].members[member];
        Ok(Hit { time, clock, tag: rate.tag, lethal: rate.lethal, fault })
    }

    #[inline(always)]
    fn walk(&mut self, walk: Walk, mut x: f64, rng: &mut impl Rng, pulse: &mut Pulse) -> Result<Option<Found>> {
        while x < walk.end {
            let home = self.families[walk.source.family]
                .home
                .filter(|&home| walk.factor <= 4.0 && self.envelopes[home].covers(x));
            let number = match home {
                Some(home) => home,
                None => match self.envelope(&walk, x, pulse)? {
                    Some(number) => number,
                    None => return self.alone(&walk, x, walk.end, rng, pulse),
                },
            };
            let envelope = &self.envelopes[number];
            match envelope.advance(x, exponential(rng) / walk.factor) {
                Advance::Passed(end) => x = end,
                Advance::Candidate(at, _) if !(at < walk.end) => break,
                Advance::Candidate(at, k) => {
                    let cell = *envelope.cell(k);
                    if cell.low == cell.high {
                        return Ok(Some((at, 0, None)));
                    }
                    let level = uniform(rng) * cell.high;
                    let share = match envelope.levels(k, self.channels[walk.source.channel].members.len()) {
                        [] => (0, 0.0, cell.low),
                        levels => member_at(levels, level),
                    };
                    if level < share.2 {
                        return Ok(Some((at, share.0, None)));
                    } else if let Some(found) = self.test(&walk, at, (cell.start, cell.end), share.0, level - share.1) {
                        return Ok(Some(found));
                    }
                    x = at;
                }
                Advance::Barrier(k) => {
                    let end = envelope.cell(k).end;
                    let found = match envelope.verdicts[k] {
                        Verdict::Invalid(member, value) => walk.invalid(x, end, member, value),
                        _ => self.alone(&walk, x, end.min(walk.end), rng, pulse)?,
                    };
                    if found.is_some() {
                        return Ok(found);
                    }
                    x = end;
                }
            }
            pulse.beat(1)?;
        }
        Ok(None)
    }

    /// Evaluates a member at a candidate, and accepts it if it is above `level`.
    fn test(&mut self, walk: &Walk, x: f64, cell: (f64, f64), member: usize, level: f64) -> Option<Found> {
        let channel = &mut self.channels[walk.source.channel];
        own_inputs(channel, &self.profiles[self.current].values[walk.source.values..], walk.birth, &mut self.others);
        Probe { shapes: &mut channel.shapes, clocks: &channel.clocks, others: &self.others }
            .evaluate(x, cell.0, cell.1);
        match channel.shapes.intensity(member) {
            None => Some((x, member, Some(channel.shapes.value(member)))),
            Some(rate) if level < rate => Some((x, member, None)),
            Some(_) => {
                self.rejected[channel.members[member].tag] += 1;
                None
            }
        }
    }

    /// Thins from `start` to `end` against bounds worked out for this individual only.
    #[inline(never)]
    fn alone(
        &mut self,
        walk: &Walk,
        start: f64,
        end: f64,
        rng: &mut impl Rng,
        pulse: &mut Pulse,
    ) -> Result<Option<Found>> {
        let mut cutter = Cutter::new(start, end, Fineness { scale: walk.factor, shared: false, blur: None });
        let mut levels = Vec::new();
        own_inputs(
            &self.channels[walk.source.channel],
            &self.profiles[self.current].values[walk.source.values..],
            walk.birth,
            &mut self.others,
        );
        loop {
            let channel = &mut self.channels[walk.source.channel];
            let mut probe = Probe { shapes: &mut channel.shapes, clocks: &channel.clocks, others: &self.others };
            let Some((start, end, verdict)) = cutter.next(&mut probe, pulse)? else { return Ok(None) };
            if let Verdict::Invalid(member, value) = verdict {
                match walk.invalid(start, end, member, value) {
                    None => continue,
                    found => return Ok(found),
                }
            }
            levels.clear();
            stack_levels(&probe, &mut levels);
            let (high, mut x) = (levels[levels.len() - 1].1, start);
            loop {
                x += exponential(rng) / (high * walk.factor);
                if !(x < end) {
                    break;
                }
                pulse.beat(1)?;
                let level = uniform(rng) * high;
                let (member, base, certain) = member_at(&levels, level);
                if level < certain {
                    return Ok(Some((x, member, None)));
                } else if let Some(found) = self.test(walk, x, (start, end), member, level - base) {
                    return Ok(Some(found));
                }
            }
        }
    }

    /// The envelope that covers `x` for the selected individual; none if too many of its inputs are its own.
    fn envelope(&mut self, walk: &Walk, x: f64, pulse: &mut Pulse) -> Result<Option<usize>> {
        let (channel, span) = (&self.channels[walk.source.channel], self.span);
        let (clocks, continuous) = (channel.clocks.len() - 1, channel.params - channel.discrete);
        if clocks + continuous > MAX_BUCKETS {
            return Ok(None);
        }
        own_inputs(channel, &self.profiles[self.current].values[walk.source.values..], walk.birth, &mut self.others);
        let width = binade(if span.age_max.is_finite() {
            span.age_max / 64.0
        } else {
            ((span.until - span.start) / 256.0).max(1.0)
        });
        let mut key = [0; 4];
        for (k, part) in key.iter_mut().enumerate().take(clocks + continuous) {
            let other = &mut self.others[if k < clocks { k } else { k + channel.discrete }];
            if !(other.lo.abs() < 1e15 * width) {
                return Ok(None);
            } else if k < clocks {
                let scaled = other.lo / width;
                *part = scaled as i64 - i64::from(scaled < scaled as i64 as f64);
                *other = Interval::new(*part as f64 * width, (*part + 1) as f64 * width);
            } else {
                *part = (other.lo.to_bits() >> DROPPED_BITS) as i64;
                *other = Interval::of([*part, *part + 1].map(|edge| f64::from_bits((edge as u64) << DROPPED_BITS)));
            }
        }
        // Pages double in length away from 0, unless the clock is the time itself.
        let first = &channel.clocks[0];
        let unit = if span.age_max.is_finite() { 2.0 * binade(span.age_max.next_down()) } else { 128.0 };
        let size = if x < 0.0 { (-x).next_down() } else { x };
        let (near, far) = if size < unit { (0.0, unit) } else { (binade(size), 2.0 * binade(size)) };
        let mut page = if x < 0.0 { (-far, -near) } else { (near, far.min(f64::MAX)) };
        if !first.from_birth && first.domain.hi.is_finite() && !first.singular {
            page = (first.domain.lo, first.domain.hi);
        }
        // A large factor needs finer cells.
        let scale = if walk.factor <= 4.0 { 1.0 } else { f64::from_bits(walk.factor.to_bits() & 0x7fc << 52) * 4.0 };
        (key[2], key[3]) = (page.0.to_bits() as i64, scale.to_bits() as i64);
        let whole = page.1 - page.0;
        for (clock, ahead) in channel.clocks[1..].iter().zip(&self.others) {
            page = (page.0.max(clock.domain.lo - ahead.hi - width), page.1.min(clock.domain.hi - ahead.lo + width));
        }
        if !(page.0 <= x && x < page.1) {
            return Ok(None);
        } else if let Some(&number) = self.families[walk.source.family].envelopes.get(&key) {
            return Ok(Some(number));
        }
        let blur = [(clocks > 0, width / 2.0), (continuous > 0, whole / 256.0)]
            .into_iter()
            .find(|blur| blur.0)
            .map(|blur| blur.1);
        self.add_envelope(walk.source, key, page, Fineness { scale, shared: true, blur }, pulse).map(Some)
    }

    #[cold]
    fn add_envelope(
        &mut self,
        source: Source,
        key: [i64; 4],
        page: (f64, f64),
        fineness: Fineness,
        pulse: &mut Pulse,
    ) -> Result<usize> {
        if self.cells > MAX_CELLS {
            self.forget_envelopes();
        }
        let channel = &mut self.channels[source.channel];
        let mut probe = Probe { shapes: &mut channel.shapes, clocks: &channel.clocks, others: &self.others };
        let (envelope, number) = (Envelope::new(&mut probe, page, fineness, pulse)?, self.envelopes.len());
        let family = &mut self.families[source.family];
        family.envelopes.insert(key, number);
        if fineness.blur.is_none() && fineness.scale == 1.0 && (family.home.is_none() || page.0 == 0.0) {
            family.home = Some(number);
        }
        self.cells += envelope.size() + 8;
        self.envelopes.push(envelope);
        Ok(number)
    }
}
