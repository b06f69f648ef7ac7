//! The next event of one individual under rates that depend on nobody else, by thinning.
//!
//! Envelopes are built on demand and kept. Each follows from the model and the individual's own
//! traits alone, so a result never depends on who came first or on which thread did the work.

mod cells;
mod channel;
mod envelope;
mod shape;
mod walk;

use rustc_hash::FxHashMap;

use crate::expr::graph::{Graph, Var, Who};
use crate::expr::interval::Interval;
pub use channel::Rate;
use channel::{Channel, Unit};
use envelope::Envelope;
pub use shape::Span;
pub use walk::{Hit, Leg};

/// The most profiles, families and cells of envelopes that are kept.
const MAX_PROFILES: usize = 1 << 14;
const MAX_FAMILIES: usize = 1 << 17;
const MAX_CELLS: usize = 1 << 22;
/// An int trait is packed into this many values, around 0, to look up a profile.
const INT_RADIX: u64 = 1 << 20;

/// One channel as one individual meets it.
#[derive(Clone, Copy, Debug)]
struct Source {
    channel: usize,
    /// What multiplies the shape, or the whole rate where there is no shape. NaN if that is invalid.
    factor: f64,
    /// The offset of the first clock, but for the birth.
    offset: f64,
    family: usize,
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

/// The envelopes of one channel for one value of its discrete parameters.
#[derive(Clone, Default)]
struct Family {
    /// The first envelope, for a channel that needs no buckets.
    home: Option<usize>,
    envelopes: FxHashMap<[i64; 4], usize>,
}

/// One thread's state for a set of rates.
#[derive(Clone)]
pub struct Hazards {
    channels: Vec<Channel>,
    units: Vec<Unit>,
    span: Span,
    /// The fields that the rates read.
    pub fields: Vec<usize>,
    /// Those fields with their numbers of values, if a profile is worth keeping for each combination.
    digits: Option<Vec<(usize, u64)>>,
    known: FxHashMap<u64, usize>,
    /// The first is scratch space.
    profiles: Vec<Profile>,
    /// The profile last selected.
    current: usize,
    family_of: Vec<FxHashMap<Box<[u64]>, usize>>,
    families: Vec<Family>,
    envelopes: Vec<Envelope>,
    cells: usize,
    key: Vec<u64>,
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
            family_of: vec![FxHashMap::default(); channels.len()],
            rejected: vec![0; rates.iter().map(|rate| rate.tag + 1).max().unwrap_or(0)],
            channels,
            units,
            span,
            fields,
            digits,
            known: FxHashMap::default(),
            profiles: vec![Profile::default()],
            current: 0,
            families: Vec::new(),
            envelopes: Vec::new(),
            cells: 0,
            key: Vec::new(),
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

    /// What sets the stream of one of the selected individual's sources apart.
    #[inline(always)]
    pub fn salt(&self, source: usize) -> u64 {
        self.channels[self.profiles[self.current].sources[source].channel].salt
    }

    fn add_profile(&mut self, class: Option<u64>, field: &impl Fn(usize) -> f64) -> usize {
        if self.families.len() > MAX_FAMILIES {
            self.family_of.iter_mut().for_each(FxHashMap::clear);
            self.known.clear();
            self.profiles.truncate(1);
            self.families.clear();
            self.forget_envelopes();
        }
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
        let mut source = Source { channel: number, factor: 0.0, offset: 0.0, family: 0, values: profile.values.len() };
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
        let (gate, clocks) = (fixed.value(0), channel.clocks.len());
        if gate == 0.0 {
            return true;
        }
        // Adding 0 turns -0 into 0; a wait divided by -0 would lie in the past.
        (source.factor, source.offset) = (fixed.value(1) + 0.0, fixed.value(2));
        profile.values.extend((2..2 + clocks + channel.params).map(|output| fixed.value(output)));
        let (offsets, params) = profile.values[source.values..].split_at(clocks);
        // A clock that is far ahead of the time would round the time away.
        let reach = 1e4 * (1.0 + self.span.start.abs().max(self.span.until.abs()));
        let moderate = (1e-100..1e100).contains(&source.factor) || source.factor == 0.0 && !channel.underflows;
        if !spare && !(gate == 1.0 && moderate && offsets.iter().all(|offset| offset.abs() <= reach)) {
            return false;
        }
        let family_of = &mut self.family_of[number];
        self.key.clear();
        self.key.extend(params[..channel.discrete].iter().map(|param| param.to_bits()));
        source.family = family_of.get(&self.key[..]).copied().unwrap_or_else(|| {
            family_of.insert(self.key.as_slice().into(), self.families.len());
            self.families.push(Family::default());
            self.families.len() - 1
        });
        profile.sources.push(source);
        true
    }

    fn forget_envelopes(&mut self) {
        self.families.fill(Family::default());
        self.envelopes.clear();
        self.cells = 0;
    }
}
