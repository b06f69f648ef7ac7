//! The next event of one individual at a time.

use rand::Rng;
use rustc_hash::FxHashMap;

use super::channel::{self, Channel, FACTOR, GATE, OFFSETS, Rate, Unit};
use super::shape::Span;
use super::shelf::Shelf;
use super::walk::Walk;
use crate::engine::control::Pulse;
use crate::error::Result;
use crate::expr::graph::{Graph, Var, Who};
use crate::expr::interval::Interval;
use crate::random::{exponential, uniform};

/// The most profiles that are kept.
const MAX_PROFILES: usize = 1 << 14;
/// An int trait is packed into this many values, around 0, to look up a profile.
const INT_RADIX: u64 = 1 << 20;

/// One channel as one individual meets it.
#[derive(Clone, Copy, Debug)]
struct Source {
    channel: usize,
    /// What multiplies the shape, or the whole rate where there is no shape. NaN if that is invalid.
    factor: f64,
    /// Where its part of [`Profile::values`] starts.
    values: usize,
}

/// All that an individual's traits settle.
#[derive(Clone, Debug, Default)]
struct Profile {
    sources: Vec<Source>,
    /// For each source: the running sums of its members' rates, or its offsets and parameters.
    values: Vec<f64>,
}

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
    /// The invalid value; infinity for a rate without a bound.
    pub fault: Option<f64>,
}

impl Hit {
    pub const NONE: Self = Self { time: f64::INFINITY, clock: f64::NAN, tag: 0, fault: None };
}

/// One thread's state for a set of rates.
#[derive(Clone)]
pub struct Hazards {
    channels: Vec<Channel>,
    units: Vec<Unit>,
    /// The fields that the rates read.
    pub fields: Vec<usize>,
    /// Those fields with their numbers of values, if a profile is worth keeping for each combination.
    digits: Option<Vec<(usize, u64)>>,
    known: FxHashMap<u64, usize>,
    /// The first is scratch space.
    profiles: Vec<Profile>,
    /// The profile last selected.
    current: usize,
    shelf: Shelf,
    others: Vec<Interval>,
    /// The candidates rejected so far, by tag.
    pub rejected: Vec<u64>,
}

impl Hazards {
    pub fn new(graph: &mut Graph, rates: &[Rate], span: Span) -> Self {
        let (channels, units) = channel::channels(graph, rates, span);
        let fields = graph.fields(&rates.iter().map(|rate| rate.root).collect::<Vec<_>>(), Who::I);
        let digit = |&field: &usize| graph.values_of_field[field].map(|values| (field, (values as u64).min(INT_RADIX)));
        let digits = fields.iter().map(digit).collect::<Option<Vec<_>>>().filter(|digits| {
            let product =
                |count: fn(u64) -> u64| digits.iter().try_fold(1u64, |all, digit| all.checked_mul(count(digit.1)));
            let classes = product(|radix| if radix == INT_RADIX { 1 } else { radix });
            product(|radix| radix).is_some() && classes.is_some_and(|classes| classes <= MAX_PROFILES as u64)
        });
        Self {
            rejected: vec![0; rates.iter().map(|rate| rate.tag + 1).max().unwrap_or(0)],
            channels,
            units,
            fields,
            digits,
            known: FxHashMap::default(),
            profiles: vec![Profile::default()],
            current: 0,
            shelf: Shelf::default(),
            others: Vec::new(),
        }
    }

    /// Turns to an individual with these fields, and returns how many sources of events they have.
    #[inline]
    pub fn select(&mut self, field: impl Fn(usize) -> f64) -> usize {
        let class = self.digits.as_ref().and_then(|digits| {
            digits.iter().try_fold(0, |class, &(k, radix)| {
                let digit = (field(k) as i64 + if radix == INT_RADIX { INT_RADIX as i64 / 2 } else { 0 }) as u64;
                (digit < radix).then(|| class * radix + digit)
            })
        });
        self.current = match class.and_then(|class| self.known.get(&class)) {
            Some(&profile) => profile,
            None => self.add_profile(class, &field),
        };
        self.profiles[self.current].sources.len()
    }

    /// The next event from one source of the selected individual.
    #[inline]
    pub fn next(&mut self, source: usize, leg: Leg, rng: &mut impl Rng, pulse: &mut Pulse) -> Result<Hit> {
        let profile = &self.profiles[self.current];
        let source = profile.sources[source];
        let (channel, values) = (&mut self.channels[source.channel], &profile.values[source.values..]);
        let (factor, clocks) = (source.factor * leg.gain, channel.clocks.len());
        let (time, (clock, member, fault)) = if clocks > 0 {
            let offset_of = |k: usize| values[k] - if channel.clocks[k].from_birth { leg.birth } else { 0.0 };
            let (offset, others) = (offset_of(0), &mut self.others);
            others.clear();
            others.extend((1..clocks).map(|k| Interval::point(offset_of(k) - offset)));
            others.extend(values[clocks..][..channel.params].iter().map(|&param| Interval::point(param)));
            let start = if leg.clock.is_nan() { leg.from + offset } else { leg.clock };
            let (end, size, rejected) = (leg.to + offset, leg.from.abs() + offset.abs(), &mut self.rejected);
            let mut walk = Walk { channel, others, factor: factor.abs(), end, size, rng, rejected };
            let Some(found) = walk.from(start, &mut self.shelf, pulse)? else { return Ok(Hit::NONE) };
            ((found.0 - offset).max(leg.from).min(leg.to), found)
        } else if factor.is_finite() {
            let time = leg.from + exponential(rng) / factor.abs();
            if !(time < leg.to) {
                return Ok(Hit::NONE);
            }
            let member = match &values[..channel.members.len()] {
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
        Ok(Hit { time, clock, tag: channel.members[member].tag, fault })
    }

    fn add_profile(&mut self, class: Option<u64>, field: &impl Fn(usize) -> f64) -> usize {
        let mut profile = std::mem::take(&mut self.profiles[0]);
        profile.sources.clear();
        profile.values.clear();
        for unit in 0..self.units.len() {
            let (Unit { mut main, spare }, before) = (self.units[unit].clone(), profile.sources.len());
            if !main.all(|channel| self.add_source(&mut profile, channel, field, false)) {
                profile.sources.truncate(before);
                spare.for_each(|channel| _ = self.add_source(&mut profile, channel, field, true));
            }
        }
        let place = class.filter(|_| self.profiles.len() < MAX_PROFILES).map_or(0, |class| {
            self.known.insert(class, self.profiles.len());
            self.profiles.push(profile.clone());
            self.profiles.len() - 1
        });
        self.profiles[0] = profile;
        place
    }

    /// Adds a channel to a profile, unless it is silent. Returns false if it cannot serve and is no `spare`.
    #[inline]
    fn add_source(&mut self, profile: &mut Profile, number: usize, field: &impl Fn(usize) -> f64, spare: bool) -> bool {
        let channel = &mut self.channels[number];
        let fixed = &mut channel.fixed;
        fixed.run(|var| if let Var::Field(_, k) = var { field(k as usize) } else { f64::NAN });
        let mut source = Source { channel: number, factor: 0.0, values: profile.values.len() };
        if channel.clocks.is_empty() {
            for member in 0..channel.members.len() {
                source.factor += fixed.intensity(member).unwrap_or(f64::NAN);
                profile.values.push(source.factor);
            }
            if source.factor != 0.0 {
                profile.sources.push(source);
            }
            return !source.factor.is_nan();
        }
        let (gate, clocks) = (fixed.value(GATE), channel.clocks.len());
        if gate == 0.0 {
            return true;
        }
        source.factor = fixed.value(FACTOR);
        profile.values.extend((0..clocks + channel.params).map(|k| fixed.value(OFFSETS + k)));
        let near = profile.values[source.values..][..clocks].iter().all(|&offset| channel.takes_offset(offset));
        profile.sources.push(source);
        spare || near && channel.takes_factor(gate, source.factor)
    }
}
