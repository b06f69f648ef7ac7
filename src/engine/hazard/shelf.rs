//! The envelopes that have been built, and which of them serves an individual.
//!
//! An envelope covers one page of the first clock, for one value of each discrete parameter and one
//! bucket of each other input. It is known by a 64-bit key of these, as a random stream is.

use super::cells::{Fineness, Probe};
use super::channel::Channel;
use super::envelope::Envelope;
use super::guides::{Ruler, Store};
use super::places::Places;
use super::shape::{Clock, Span};
use crate::engine::control::Pulse;
use crate::error::Result;
use crate::expr::interval::Interval;
use crate::random::mix;

/// All envelopes are dropped once they hold this many cells.
const MAX_CELLS: usize = 1 << 22;
/// Past this many keys, no more aliases are kept.
const MAX_KEYS: usize = 1 << 20;
/// An envelope serves a range of at most this many inputs besides its own clock.
const MAX_BUCKETS: usize = 2;
/// A float parameter is bucketed by its sign, exponent and first five bits.
const DROPPED_BITS: u32 = 47;
/// Up to this factor, one envelope serves; a larger one needs finer cells.
const PLAIN_FACTOR: f64 = 4.0;

/// The power of two at or below `x`.
fn binade(x: f64) -> f64 {
    f64::from_bits(x.to_bits() & 0x7ff << 52)
}

/// How the envelopes of one channel are cut up.
#[derive(Clone, Copy)]
pub struct Paging {
    /// What sets the channel apart.
    pub key: u64,
    /// The length of the first page. Pages double in length away from 0.
    unit: f64,
    /// Whether one page covers the whole run, as it does where the clock is the time itself.
    single: bool,
    /// The width of a bucket of another clock.
    width: f64,
    /// The width of a cell under which cutting gains nothing, where another clock is bucketed.
    blur: f64,
    pub ruler: Ruler,
}

impl Paging {
    pub fn new(clocks: &[Clock], span: Span) -> Self {
        let (unit, width) = match span.age_max {
            f64::INFINITY => (128.0, ((span.until - span.start) / 256.0).max(1.0)),
            age_max => (2.0 * binade(age_max.next_down()), age_max / 64.0),
        };
        let is_time = |clock: &Clock| !clock.from_birth && clock.domain.hi.is_finite();
        let single = clocks.first().is_some_and(|first| is_time(first) && !first.singular);
        // Each cohort has its own envelope, so a far horizon takes them in larger groups.
        let bucket = if clocks.iter().any(is_time) { width.max((span.until - span.start) / 256.0) } else { width };
        let ruler = Ruler::new(if single { (clocks[0].domain.lo, clocks[0].domain.hi) } else { (0.0, unit) });
        Self { key: 0, unit, single, width: binade(bucket), blur: binade(width) / 2.0, ruler }
    }

    /// The size of `x`, such that a page holds its lower end and not its upper one on both sides of 0.
    #[inline(always)]
    fn size(x: f64) -> f64 {
        f64::from_bits(x.abs().to_bits() - u64::from(x < 0.0))
    }

    /// The start of a key: the page that holds `x`, and the fineness that `factor` needs.
    #[inline(always)]
    pub fn key(&self, x: f64, factor: f64) -> u64 {
        let size = Self::size(x);
        let page = (if size < self.unit { 0 } else { size.to_bits() >> 52 }) << 1 | u64::from(x < 0.0);
        let scale = if factor <= PLAIN_FACTOR { 0 } else { factor.to_bits() >> 54 };
        self.key ^ scale << 16 ^ if self.single { 0 } else { page }
    }

    /// Whether [`Paging::key`] surely gives the channel's own key: on the first page, for a plain factor.
    #[inline(always)]
    pub fn is_usual(&self, x: f64, factor: f64) -> bool {
        (x >= 0.0) & (x < self.unit) & (factor <= PLAIN_FACTOR)
    }

    /// The part of a key that tells the bucket of another clock, which is this far `ahead` of the first.
    #[inline(always)]
    pub fn clock_part(&self, ahead: f64) -> u64 {
        (ahead * self.width.recip()).floor().to_bits()
    }

    /// The part of a key that tells a parameter, or its bucket.
    #[inline(always)]
    pub fn param_part(value: f64, discrete: bool) -> u64 {
        value.to_bits() >> if discrete { 0 } else { DROPPED_BITS }
    }

    /// A key with one more part. The part is left unmixed, so lanes that share the key share the work.
    #[inline(always)]
    pub fn extend(key: u64, part: u64) -> u64 {
        mix(key, 0) ^ part
    }

    fn page(&self, x: f64, first: &Clock) -> (f64, f64) {
        let size = Self::size(x);
        let (near, far) = if size < self.unit { (0.0, self.unit) } else { (binade(size), 2.0 * binade(size)) };
        match x {
            _ if self.single => (first.domain.lo, first.domain.hi),
            ..0.0 => (-far, -near),
            _ => (near, far.min(f64::MAX)),
        }
    }
}

#[derive(Clone, Default)]
pub struct Shelf {
    envelopes: Vec<Envelope>,
    pub store: Store,
    places: Places,
    cells: usize,
}

impl Shelf {
    pub fn bytes(&self) -> usize {
        64 * (self.cells + self.places.len())
    }

    /// The envelope of a key, if it has been built.
    #[inline(always)]
    pub fn get(&self, key: u64) -> Option<&Envelope> {
        self.envelopes.get(self.places.get(key))
    }

    /// The envelope that covers `x` for someone with this factor and these [`Probe::others`]; none if too many of
    /// their inputs are their own.
    #[inline]
    pub fn find(
        &mut self,
        channel: &mut Channel,
        others: &[Interval],
        (x, factor): (f64, f64),
        pulse: &mut Pulse,
    ) -> Result<Option<(&Envelope, &Store)>> {
        let key = self.stock(channel, others, (x, factor), pulse)?;
        Ok(key.and_then(|key| self.get(key)).filter(|envelope| envelope.covers(x)).zip(Some(&self.store)))
    }

    /// Makes `alias` another key of the envelope that [`Shelf::find`] would look at.
    #[cold]
    pub fn alias(
        &mut self,
        alias: u64,
        channel: &mut Channel,
        others: &[Interval],
        at: (f64, f64),
        pulse: &mut Pulse,
    ) -> Result<()> {
        let key = self.stock(channel, others, at, pulse)?;
        if let Some(key) = key.filter(|&key| self.get(key).is_some() && self.places.len() < MAX_KEYS) {
            self.places.insert(alias, self.places.get(key));
        }
        Ok(())
    }

    /// Builds an envelope if it is missing, and returns its key.
    #[inline]
    fn stock(
        &mut self,
        channel: &mut Channel,
        others: &[Interval],
        (x, factor): (f64, f64),
        pulse: &mut Pulse,
    ) -> Result<Option<u64>> {
        let (paging, (clocks, params)) = (&channel.paging, others.split_at(channel.clocks.len() - 1));
        if others.len() - channel.discrete > MAX_BUCKETS {
            return Ok(None);
        }
        let clocks = clocks.iter().map(|ahead| paging.clock_part(ahead.lo));
        let params = (0..).zip(params).map(|(k, param)| Paging::param_part(param.lo, k < channel.discrete));
        let key = clocks.chain(params).fold(paging.key(x, factor), Paging::extend);
        if self.get(key).is_none() {
            self.add(key, channel, others.to_vec(), (x, factor), pulse)?;
        }
        Ok(Some(key))
    }

    #[cold]
    fn add(
        &mut self,
        key: u64,
        channel: &mut Channel,
        mut others: Vec<Interval>,
        (x, factor): (f64, f64),
        pulse: &mut Pulse,
    ) -> Result<()> {
        let (clocks, width) = (channel.clocks.len() - 1, channel.paging.width);
        for (k, other) in others.iter_mut().enumerate() {
            if (clocks..clocks + channel.discrete).contains(&k) {
                continue;
            }
            *other = if k < clocks {
                let bucket = (other.lo * width.recip()).floor();
                Interval::new(bucket * width, (bucket + 1.0) * width)
            } else {
                let bucket = other.lo.to_bits() >> DROPPED_BITS;
                Interval::of([bucket, bucket + 1].map(|edge| f64::from_bits(edge << DROPPED_BITS)))
            };
            if other.nan || !(other.lo.abs() < 1e15 * width) {
                return Ok(());
            }
        }
        let mut page = channel.paging.page(x, &channel.clocks[0]);
        let blurs = [(clocks > 0, channel.paging.blur), (channel.params > channel.discrete, (page.1 - page.0) / 256.0)];
        let blur = blurs.into_iter().find(|blur| blur.0).map(|blur| blur.1);
        for (clock, ahead) in channel.clocks[1..].iter().zip(&others) {
            page = (page.0.max(clock.domain.lo - ahead.hi - width), page.1.min(clock.domain.hi - ahead.lo + width));
        }
        if !(page.0 <= x && x < page.1) {
            return Ok(());
        } else if self.cells > MAX_CELLS {
            *self = Self::default();
        }
        let scale = if factor <= PLAIN_FACTOR { 1.0 } else { f64::from_bits(factor.to_bits() & 0x7fc << 52) * 4.0 };
        let mut probe = Probe { shapes: &mut channel.shapes, clocks: &channel.clocks, others: &others };
        let envelope = Envelope::new(
            &mut probe,
            page,
            Fineness { scale, shared: true, blur },
            (channel.paging.ruler, &mut self.store),
            pulse,
        )?;
        self.cells += envelope.size();
        self.places.insert(key, self.envelopes.len());
        self.envelopes.push(envelope);
        Ok(())
    }
}
