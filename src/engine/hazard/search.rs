//! The first candidate of one channel in every lane, found as a [`super::walk::Walk`] would find it.

use super::envelope::{Envelope, member_at};
use super::lanes::{LANES, Lanes, Picks, either, padded};
use super::race::Legs;
use super::shelf::Shelf;
use super::walk::mass;
use crate::random::{stream, uniform};

#[derive(Clone, Default)]
pub struct Search {
    /// 1 where the channel looks for an event.
    pub seeks: Lanes<u64>,
    /// Where each search starts and ends on the first clock, and the key of its envelope.
    pub start: Lanes<f64>,
    pub end: Lanes<f64>,
    pub envelope: Lanes<u64>,
    /// The draws of the candidate: its level as a share of the bound, and the integral up to it.
    pub share: Lanes<f64>,
    pub mass: Lanes<f64>,
    /// Where the candidate falls, and the share under which it is accepted unseen. Without an envelope, these
    /// are the start and 0.
    pub at: Lanes<f64>,
    pub sure: Lanes<f64>,
}

impl Search {
    /// Makes the draws. Short loops let the processor overlap many lanes.
    #[inline(always)]
    pub fn draw(&mut self, legs: Legs, salt: u64, factors: &[f64]) {
        let factors = &factors[..LANES];
        for lane in padded(legs.len) {
            let rng = &mut stream(legs.key[lane] ^ salt);
            (self.share[lane], self.mass[lane]) = (uniform(rng), uniform(rng));
        }
        for lane in padded(legs.len) {
            self.mass[lane] = mass(self.mass[lane], factors[lane]);
        }
    }

    /// Finds the candidate of each lane that seeks one. Where there are several `members`, it also sets `codes`.
    #[inline(always)]
    pub fn try_first(&mut self, len: usize, shelf: &Shelf, members: &[u64], codes: &mut Lanes<u64>) {
        let key = self.envelope[self.seeks.iter().position(|&seeks| seeks != 0).unwrap_or(0)];
        let short = shelf.get(key).filter(|envelope| envelope.is_short() && members.len() == 1);
        let envelope = match short {
            Some(envelope) if self.all_share(len, key, envelope) => envelope,
            _ => return self.look_up(&Picks::of(len, |lane| self.seeks[lane] != 0), shelf, members, codes),
        };
        let groups = self.start.as_chunks().0.iter().zip(self.mass.as_chunks().0).take(len.div_ceil(16));
        let results = self.at.as_chunks_mut::<16>().0.iter_mut().zip(self.sure.as_chunks_mut().0);
        for ((start, mass), (at, sure)) in groups.zip(results) {
            (*at, *sure) = envelope.scan(start, mass);
        }
        for lane in padded(len) {
            self.at[lane] = either(self.seeks[lane] != 0, self.at[lane], f64::INFINITY);
        }
    }

    /// Whether every search starts in this envelope, which has this key.
    #[inline(always)]
    fn all_share(&self, len: usize, key: u64, envelope: &Envelope) -> bool {
        let mut strays = 0;
        for lane in padded(len) {
            let shared = (self.envelope[lane] == key) & envelope.covers(self.start[lane]);
            strays |= either(shared | (lane >= len), 0, self.seeks[lane]);
        }
        strays == 0
    }

    /// Each step of a search waits on the one before, so all lanes take one step before any takes the next.
    /// Inlined, this would run short of registers.
    #[inline(never)]
    fn look_up(&mut self, seekers: &Picks, shelf: &Shelf, members: &[u64], codes: &mut Lanes<u64>) {
        let mut envelopes: [Option<&Envelope>; LANES] = [None; LANES];
        let (mut cells, mut barriers) = ([0; LANES], [0; LANES]);
        let (all, mut seekers) = (seekers, Picks::NONE);
        for lane in all.iter() {
            let start = self.start[lane];
            envelopes[lane] = shelf.get(self.envelope[lane]).filter(|envelope| envelope.covers(start));
            match envelopes[lane] {
                Some(envelope) => seekers.push_if(!envelope.passes(start, self.end[lane], self.mass[lane]), lane),
                None => (self.at[lane], self.sure[lane]) = (start, 0.0),
            }
        }
        for lane in seekers.iter() {
            let Some(envelope) = envelopes[lane] else { continue };
            cells[lane] = envelope.guess(self.start[lane]);
        }
        for lane in seekers.iter() {
            let Some(envelope) = envelopes[lane] else { continue };
            (self.mass[lane], barriers[lane]) = envelope.target(self.start[lane], cells[lane], self.mass[lane]);
        }
        for lane in seekers.iter() {
            let Some(envelope) = envelopes[lane] else { continue };
            cells[lane] = envelope.guess_landing(self.mass[lane]);
        }
        for lane in seekers.iter() {
            let Some(envelope) = envelopes[lane] else { continue };
            let (at, k, cell) = envelope.land(self.mass[lane], barriers[lane], cells[lane]);
            (self.at[lane], self.sure[lane], cells[lane]) = (at, cell.sure, k as u32);
        }
        for lane in seekers.iter().take_while(|_| members.len() > 1) {
            let Some(envelope) = envelopes[lane].filter(|_| self.at[lane] < self.end[lane]) else { continue };
            let cell = envelope.cell(cells[lane] as usize);
            let level = self.share[lane] * cell.high;
            let (member, _, certain) = member_at(envelope.levels(cells[lane] as usize, members.len()), level);
            (self.sure[lane], codes[lane]) =
                (either((level < certain) & !cell.is_barrier(), 1.0, 0.0), members[member]);
        }
    }
}
