//! The first candidate of one channel in many lanes, found as a [`super::walk::Walk`] would find it.
//!
//! Most searches are seen from the outline of their envelope to find nothing. The others are packed together, and
//! only they pay for a logarithm and for the look-ups.

use rand::Rng;

use super::envelope::Envelope;
use super::guides::{Mark, Outline, Ruler, Store};
use super::lanes::{LANES, Lanes, Mask, Picks, any, either, padded};
use super::race::Legs;
use super::shelf::{Paging, Shelf};
use super::walk::{least_wait, masses};
use crate::random::{rough_uniform_of, stream, uniform_of, wide_uniform};

/// The first draw of a candidate: its level, as a share of the bound.
#[inline(always)]
pub fn share(key: u64) -> f64 {
    wide_uniform(&mut stream(key))
}

/// The bits of the second draw of a candidate, which gives its mass.
#[inline(always)]
pub fn wait(key: u64) -> u64 {
    let rng = &mut stream(key);
    rng.next_u64();
    rng.next_u64()
}

/// The envelope of each lane, and then of each candidate, if it has been built and covers the start.
type Envelopes<'a> = [Option<&'a Envelope>; LANES];

/// The searches, by lane.
#[derive(Clone, Default)]
pub struct Search {
    /// Where each starts and ends on the first clock.
    pub start: Lanes<f64>,
    pub end: Lanes<f64>,
    /// The key of each one's envelope, unless all have a `common` one.
    envelope: Lanes<u64>,
    common: Option<u64>,
    wait: Lanes<u64>,
    least_wait: Lanes<f64>,
    marks: [Lanes<Mark>; 2],
    /// The outline at each mark.
    heights: [Lanes<f32>; 2],
    pub candidates: Candidates,
}

/// The candidates that may fall before the end of their search.
#[derive(Clone, Default)]
pub struct Candidates {
    lanes: Picks,
    start: Lanes<f64>,
    end: Lanes<f64>,
    key: Lanes<u64>,
    wait: Lanes<u64>,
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
    /// The key of a lane's envelope.
    #[inline(always)]
    pub fn key(&self, lane: usize) -> u64 {
        self.common.unwrap_or(self.envelope[lane])
    }

    /// Starts the key of each lane's envelope. These are inverted, because they are aliases of those that a walk uses.
    #[inline(always)]
    pub fn start_keys(&mut self, len: usize, paging: &Paging, factors: &[f64]) {
        let factors = &factors[..LANES];
        let usual = Mask::of(len, |lane| !paging.is_usual(self.start[lane], factors[lane])).is_empty();
        self.common = usual.then_some(!paging.key);
        if !usual {
            for lane in padded(len) {
                self.envelope[lane] = !paging.key(self.start[lane], factors[lane]);
            }
        }
    }

    /// Adds a part to the key of each lane.
    #[inline(always)]
    pub fn extend_keys(&mut self, len: usize, part: impl Fn(usize) -> u64) {
        if let Some(key) = self.common.take() {
            for lane in padded(len) {
                self.envelope[lane] = Paging::extend(key, part(lane));
            }
        } else {
            for lane in padded(len) {
                self.envelope[lane] = Paging::extend(self.envelope[lane], part(lane));
            }
        }
    }

    /// Draws the first wait of every lane, in a channel with this salt and ruler.
    #[inline(always)]
    pub fn draw(&mut self, legs: Legs, (salt, ruler): (u64, Ruler)) {
        // Short loops let the processor overlap many lanes.
        for lane in padded(legs.len) {
            self.wait[lane] = wait(legs.key[lane] ^ salt);
        }
        for lane in padded(legs.len) {
            self.least_wait[lane] = least_wait(rough_uniform_of(self.wait[lane]));
            [self.marks[0][lane], self.marks[1][lane]] = ruler.marks(self.start[lane], self.end[lane]);
        }
    }

    /// Takes some of the `seekers` and finds their candidates, in a channel with this salt and number of members.
    /// Returns those that are events, and those that only a walk can settle.
    ///
    /// Where many have one envelope, it takes just those, and their envelope is looked up once.
    #[inline(always)]
    pub fn try_some(
        &mut self,
        seekers: &mut Mask,
        (legs, factors): (Legs, &[f64]),
        (salt, members): (u64, usize),
        shelf: &Shelf,
    ) -> (Mask, Mask) {
        const MANY: usize = 24;
        let (key, store, mut taken) = (self.key(seekers.first()), &shelf.store, *seekers);
        if self.common.is_none() {
            taken.0 &= Mask::of(legs.len, |lane| self.envelope[lane] == key).0;
        }
        let shared = shelf.get(key).filter(|_| taken.len() >= MANY.min(seekers.len()));
        let mut envelopes = [None; LANES];
        if let Some(envelope) = shared {
            self.measure(&envelope.outline, taken, legs.len);
        } else {
            taken = *seekers;
            self.find_envelopes(&taken.picks(), shelf, &mut envelopes);
        }
        seekers.0 &= !taken.0;
        taken.0 &= self.sift(legs.len, factors).0;
        if taken.is_empty() {
            return (Mask(0), Mask(0));
        }
        self.candidates.lanes = taken.picks();
        self.pack(legs.key, factors);
        let found = &mut self.candidates;
        found.weigh();
        let uncovered = |envelope: &Envelope| any(&found.start[..found.lanes.len()], |start| !envelope.covers(start));
        if let Some(envelope) = shared.filter(|envelope| !uncovered(envelope)) {
            if envelope.is_short(store) && members == 1 {
                found.scan(envelope, store);
            } else {
                found.look_up(|_| Some(envelope), store);
            }
            envelopes[..if members > 1 { found.lanes.len() } else { 0 }].fill(shared);
        } else {
            // No candidate's number is above its lane.
            for k in 0..found.lanes.len() {
                envelopes[k] = shared.or(envelopes[found.lane(k)]).filter(|envelope| envelope.covers(found.start[k]));
            }
            found.look_up(|k| envelopes[k], store);
        }
        found.judge((&envelopes, store), salt, members)
    }

    /// Reads one outline for these lanes, of the first `len`. Inlined, the loops on single lanes would run short of
    /// registers.
    #[inline(never)]
    fn measure(&mut self, outline: &Outline, lanes: Mask, len: usize) {
        let mut read = |lane: usize| {
            self.heights[0][lane] = outline.height(self.marks[0][lane]);
            self.heights[1][lane] = outline.height(self.marks[1][lane]);
        };
        if 3 * lanes.len() > 2 * len { padded(len).for_each(read) } else { lanes.each(&mut read) }
    }

    /// Finds the envelope of each of these lanes, and reads its outline.
    #[inline(never)]
    fn find_envelopes<'a>(&mut self, lanes: &Picks, shelf: &'a Shelf, envelopes: &mut Envelopes<'a>) {
        lanes.iter().for_each(|lane| envelopes[lane] = shelf.get(self.key(lane)));
        for lane in lanes.iter() {
            let height = |mark| envelopes[lane].map_or(f32::NAN, |envelope| envelope.outline.height(mark));
            (self.heights[0][lane], self.heights[1][lane]) = (height(self.marks[0][lane]), height(self.marks[1][lane]));
        }
    }

    /// The lanes in which the outline does not rule a candidate out.
    #[inline(always)]
    fn sift(&self, len: usize, factors: &[f64]) -> Mask {
        let factors = &factors[..LANES];
        Mask::of(len, |lane| {
            let rise = Outline::rise(self.heights[0][lane], self.heights[1][lane]);
            !(f64::from(rise) * factors[lane].abs() < self.least_wait[lane])
        })
    }

    /// Copies to each candidate what it needs from its lane.
    #[inline(never)]
    fn pack(&mut self, keys: &Lanes<u64>, factors: &[f64]) {
        let (packed, factors) = (&mut self.candidates, &factors[..LANES]);
        for k in 0..packed.lanes.len() {
            let lane = packed.lane(k);
            (packed.start[k], packed.end[k], packed.key[k]) = (self.start[lane], self.end[lane], keys[lane]);
            (packed.wait[k], packed.factor[k]) = (self.wait[lane], factors[lane]);
        }
    }
}

impl Candidates {
    #[inline(always)]
    pub fn lane(&self, k: usize) -> usize {
        self.lanes.get(k)
    }

    /// Works out the mass of each.
    #[inline(always)]
    fn weigh(&mut self) {
        for k in padded(self.lanes.len()) {
            self.mass[k] = uniform_of(self.wait[k]);
        }
        masses(&mut self.mass[padded(self.lanes.len())], &self.factor[..]);
    }

    /// Finds where each falls in a short envelope.
    #[inline(always)]
    fn scan(&mut self, envelope: &Envelope, store: &Store) {
        let groups = self.start.as_chunks().0.iter().zip(self.mass.as_chunks().0).take(self.lanes.len().div_ceil(16));
        let results = self.at.as_chunks_mut::<16>().0.iter_mut().zip(self.sure.as_chunks_mut().0);
        for ((start, mass), (at, sure)) in groups.zip(results) {
            (*at, *sure) = envelope.scan(store, start, mass);
        }
    }

    /// Finds where each falls. Each step of a search waits on the one before, so all take one step before any takes
    /// the next.
    #[inline(never)]
    fn look_up<'a>(&mut self, envelope: impl Fn(usize) -> Option<&'a Envelope>, store: &Store) {
        let (mut barriers, len) = ([0; LANES], self.lanes.len());
        let all = || (0..len).map(|k| (k, envelope(k)));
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

    /// The result of [`Search::try_some`], once each has its place.
    #[inline(always)]
    fn judge(&mut self, (envelopes, store): (&Envelopes, &Store), salt: u64, members: usize) -> (Mask, Mask) {
        let len = self.lanes.len();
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

    /// Finds the member of each picked candidate, and whether that member is sure to accept it. As in
    /// [`Self::look_up`], all halve their search before any halves it again.
    fn choose(&mut self, picks: &Picks, (envelopes, store): (&Envelopes, &Store), members: usize) {
        let (mut served, mut stacks, mut levels) = (Picks::NONE, [&[][..]; LANES], [0.0; LANES]);
        for k in picks.iter() {
            let Some(envelope) = envelopes[k] else { continue };
            let cell = envelope.cell(store, self.cell[k] as usize);
            served.push_if(!cell.is_barrier(), k);
            (stacks[k], levels[k]) = (envelope.levels(self.cell[k] as usize, members), self.share[k] * cell.high);
            (self.sure[k], self.member[k]) = (0.0, 0);
        }
        let mut left = members as u32;
        while left > 1 {
            let half = left / 2;
            for k in served.iter() {
                let is_past = stacks[k][(self.member[k] + half - 1) as usize].1 <= levels[k];
                self.member[k] += either(is_past, half, 0);
            }
            left -= half;
        }
        for k in served.iter() {
            self.sure[k] = either(levels[k] < stacks[k][self.member[k] as usize].0, 1.0, 0.0);
        }
    }
}
