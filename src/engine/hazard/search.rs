//! The first candidate of one channel in many lanes, found as a [`super::walk::Walk`] would find it.
//!
//! Most searches are seen from the outline of their envelope to find nothing. The others are packed together, and
//! only they pay for a logarithm and for the look-ups.

use rand::Rng;

use super::envelope::{Envelope, member_at};
use super::guides::{Ruler, Store};
use super::lanes::{LANES, Lanes, Mask, Picks, either, padded};
use super::race::Legs;
use super::shelf::Shelf;
use super::walk::{least_mass, mass};
use crate::random::{stream, wide_uniform};

/// The first draw of a candidate: its level, as a share of the bound.
#[inline(always)]
pub fn share(key: u64) -> f64 {
    wide_uniform(&mut stream(key))
}

/// The second draw of a candidate, which gives its [`mass`].
#[inline(always)]
pub fn wait(key: u64) -> f64 {
    let rng = &mut stream(key);
    rng.next_u64();
    wide_uniform(rng)
}

/// The envelope of each lane, and then of each candidate, if it has been built and covers the start.
type Envelopes<'a> = [Option<&'a Envelope>; LANES];

/// The searches, by lane.
#[derive(Clone, Default)]
pub struct Search {
    /// Where each starts and ends on the first clock, and the key of its envelope.
    pub start: Lanes<f64>,
    pub end: Lanes<f64>,
    pub envelope: Lanes<u64>,
    wait: Lanes<f64>,
    least_mass: Lanes<f64>,
    marks: Lanes<u64>,
    /// At least the integral over the whole search.
    rise: Lanes<f32>,
    pub candidates: Candidates,
}

/// The candidates that may fall before the end of their search.
#[derive(Clone, Default)]
pub struct Candidates {
    len: usize,
    lane: Lanes<u8>,
    start: Lanes<f64>,
    end: Lanes<f64>,
    key: Lanes<u64>,
    factor: Lanes<f64>,
    mass: Lanes<f64>,
    share: Lanes<f64>,
    cell: Lanes<u32>,
    /// Where each falls, and the share under which it is accepted unseen. Without an envelope, these are the start
    /// and 0.
    pub at: Lanes<f64>,
    sure: Lanes<f64>,
    /// The member of the channel that each falls to, where there are several.
    pub member: Lanes<u32>,
}

impl Search {
    /// Finds the candidates of the `seekers`, in a channel with this salt, ruler and number of members. Returns
    /// those that are events, and those that only a walk can settle.
    #[inline(always)]
    pub fn try_first(
        &mut self,
        (legs, seekers, factors): (Legs, Mask, &[f64]),
        (salt, ruler, members): (u64, Ruler, usize),
        shelf: &Shelf,
    ) -> (Mask, Mask) {
        let factors = &factors[..LANES];
        // Short loops let the processor overlap many lanes.
        for lane in padded(legs.len) {
            self.wait[lane] = wait(legs.key[lane] ^ salt);
        }
        for lane in padded(legs.len) {
            self.least_mass[lane] = least_mass(self.wait[lane], factors[lane]);
            self.marks[lane] = ruler.marks(self.start[lane], self.end[lane]);
        }
        let mut envelopes = [None; LANES];
        self.measure(legs.len, seekers, shelf, &mut envelopes);
        let passing = Mask::of(legs.len, |lane| f64::from(self.rise[lane]) < self.least_mass[lane]);
        self.pack(Mask(seekers.0 & !passing.0), (legs.key, factors), &mut envelopes);
        self.candidates.place((&envelopes, &shelf.store), salt, members)
    }

    /// Finds the envelope of each seeker, and its rise. Where many have one envelope, it is looked up once.
    #[inline(always)]
    fn measure<'a>(&mut self, len: usize, mut seekers: Mask, shelf: &'a Shelf, envelopes: &mut Envelopes<'a>) {
        const MANY: usize = 16;
        while !seekers.is_empty() {
            let key = self.envelope[seekers.first()];
            let alike = Mask(Mask::of(len, |lane| self.envelope[lane] == key).0 & seekers.0);
            let Some(envelope) = shelf.get(key).filter(|_| alike.len() >= MANY.min(seekers.len())) else {
                return self.measure_each(seekers, shelf, envelopes);
            };
            self.measure_alike(alike, envelope, envelopes);
            seekers.0 &= !alike.0;
        }
    }

    // Inlined, the loops on single lanes would run short of registers.
    #[inline(never)]
    fn measure_alike<'a>(&mut self, seekers: Mask, envelope: &'a Envelope, envelopes: &mut Envelopes<'a>) {
        seekers.each(|lane| {
            (envelopes[lane], self.rise[lane]) = (Some(envelope), envelope.outline.rise(self.marks[lane]))
        });
    }

    #[inline(never)]
    fn measure_each<'a>(&mut self, seekers: Mask, shelf: &'a Shelf, envelopes: &mut Envelopes<'a>) {
        seekers.each(|lane| envelopes[lane] = shelf.get(self.envelope[lane]));
        seekers.each(|lane| self.rise[lane] = envelopes[lane].map_or(f32::NAN, |it| it.outline.rise(self.marks[lane])));
    }

    /// Makes candidates of these lanes.
    #[inline(never)]
    fn pack(&mut self, lanes: Mask, (keys, factors): (&Lanes<u64>, &[f64]), envelopes: &mut Envelopes) {
        let (packed, factors, mut count) = (&mut self.candidates, &factors[..LANES], 0);
        lanes.each(|lane| {
            let k = count % LANES;
            (packed.start[k], packed.end[k], packed.key[k]) = (self.start[lane], self.end[lane], keys[lane]);
            (packed.mass[k], packed.factor[k], packed.lane[k]) = (self.wait[lane], factors[lane], lane as u8);
            envelopes[k] = envelopes[lane].filter(|envelope| envelope.covers(self.start[lane]));
            count += 1;
        });
        packed.len = count;
    }
}

impl Candidates {
    #[inline(always)]
    pub fn lane(&self, k: usize) -> usize {
        usize::from(self.lane[k]) % LANES
    }

    /// Finds where each falls, and returns the result of [`Search::try_first`].
    #[inline(always)]
    fn place(&mut self, (envelopes, store): (&Envelopes, &Store), salt: u64, members: usize) -> (Mask, Mask) {
        let len = self.len.min(LANES);
        if len == 0 {
            return (Mask(0), Mask(0));
        }
        for k in padded(len) {
            self.mass[k] = mass(self.mass[k], self.factor[k]);
        }
        let serves_all =
            |first: &&Envelope| envelopes[..len].iter().all(|it| it.is_some_and(|it| std::ptr::eq(it, *first)));
        if let Some(envelope) = envelopes[0].filter(|first| first.is_short(store) && members == 1).filter(serves_all) {
            let groups = self.start.as_chunks().0.iter().zip(self.mass.as_chunks().0).take(len.div_ceil(16));
            let results = self.at.as_chunks_mut::<16>().0.iter_mut().zip(self.sure.as_chunks_mut().0);
            for ((start, mass), (at, sure)) in groups.zip(results) {
                (*at, *sure) = envelope.scan(store, start, mass);
            }
        } else {
            self.look_up(envelopes, store);
        }
        for k in padded(len) {
            self.at[k] = if self.at[k] > self.start[k] { self.at[k] } else { self.start[k] };
        }
        let inside = Mask::of(len, |k| self.at[k] < self.end[k]);
        if members == 1 && Mask::of(len, |k| self.sure[k] < 1.0).0 & inside.0 == 0 {
            return (inside, Mask(0));
        }
        for k in padded(len) {
            self.share[k] = share(self.key[k] ^ salt);
        }
        if members > 1 {
            self.choose(&inside.picks(), (envelopes, store), members);
        }
        let accepted = Mask::of(len, |k| self.share[k] < self.sure[k]);
        (Mask(inside.0 & accepted.0), Mask(inside.0 & !accepted.0))
    }

    /// Each step of a search waits on the one before, so all take one step before any takes the next.
    #[inline(never)]
    fn look_up(&mut self, envelopes: &Envelopes, store: &Store) {
        let mut barriers = [0; LANES];
        let all = || envelopes[..self.len].iter().enumerate();
        for (k, envelope) in all() {
            self.cell[k] = envelope.map_or(0, |envelope| envelope.guess(store, self.start[k]));
        }
        for (k, envelope) in all() {
            let Some(envelope) = envelope else { continue };
            (self.mass[k], barriers[k]) = envelope.target(store, self.start[k], self.cell[k], self.mass[k]);
        }
        for (k, envelope) in all() {
            self.cell[k] = envelope.map_or(0, |envelope| envelope.guess_landing(store, self.mass[k]));
        }
        for (k, envelope) in all() {
            (self.at[k], self.sure[k], self.cell[k]) = envelope.map_or((self.start[k], 0.0, 0), |envelope| {
                let (at, number, cell) = envelope.land(store, self.mass[k], barriers[k], self.cell[k]);
                (at, cell.sure, number as u32)
            });
        }
    }

    /// Finds the member of each picked candidate, and whether that member is sure to accept it.
    fn choose(&mut self, picks: &Picks, (envelopes, store): (&Envelopes, &Store), members: usize) {
        for k in picks.iter() {
            let Some(envelope) = envelopes[k] else { continue };
            let cell = envelope.cell(store, self.cell[k] as usize);
            let level = self.share[k] * cell.high;
            let (member, _, certain) = member_at(envelope.levels(self.cell[k] as usize, members), level);
            (self.sure[k], self.member[k]) = (either((level < certain) & !cell.is_barrier(), 1.0, 0.0), member as u32);
        }
    }
}
