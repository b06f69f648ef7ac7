//! The lives that one thread follows together, one in each lane.

use crate::engine::effect::Failure;
use crate::engine::hazard::lanes::{Blend, LANES, Lanes, Picks, any, either, padded};
use crate::engine::hazard::race::ALL;
use crate::engine::{Job, fault};
use crate::error::Error;
use crate::expr::graph::{BIRTH, ENTRY, ID, TRAITS, Var};
use crate::math;
use crate::population::column::ColumnMut;
use crate::population::people::Ids;
use crate::random::mix;

/// The rows that one thread works at a time. The slices that it writes start at `first`.
pub struct Block<'a> {
    pub first: usize,
    pub ids: &'a Ids,
    pub birth: &'a [f64],
    pub entry: &'a [f64],
    pub origin: &'a [u16],
    pub keys: &'a [u64],
    pub death: &'a mut [f64],
    pub cause: &'a mut [u16],
    pub traits: Vec<ColumnMut<'a>>,
}

/// The lanes in use are the first `len`. Entries happen to lanes that hold nobody, and have no block.
#[derive(Clone, Default)]
pub struct Lives {
    pub len: usize,
    pub fields: Vec<Lanes<f64>>,
    /// The fields that anything reads or writes; only these follow the lanes.
    pub used: Vec<usize>,
    /// The position in the block.
    pub place: Lanes<u64>,
    pub key: Lanes<u64>,
    pub time: Lanes<f64>,
    /// When the life stops being followed, if no event ends it.
    pub end: Lanes<f64>,
    /// The first rule whose turn at `time` has not gone.
    pub turn: Lanes<u64>,
    /// The alarms to set anew.
    pub renew: Lanes<u64>,
    /// The time up to which the life has been observed.
    pub since: Lanes<f64>,
    age_max: f64,
}

impl Lives {
    pub fn new(job: &Job, used: Vec<usize>) -> Self {
        let fields = vec![Lanes::default(); TRAITS + job.model.traits.len()];
        Self { fields, used, age_max: job.span.age_max, ..Self::default() }
    }

    #[inline(always)]
    pub fn id(&self, block: &Block, lane: usize) -> i64 {
        block.ids.get(block.first + self.place[lane] as usize)
    }

    /// The inputs of one lane.
    #[inline(always)]
    pub fn read(&self, lane: usize) -> impl Fn(Var) -> f64 + Copy {
        move |var| match var {
            Var::Field(_, field) => self.fields[field as usize][lane],
            Var::Age(_) => math::age(self.time[lane], self.fields[BIRTH][lane], self.age_max),
            _ => self.time[lane],
        }
    }

    /// One input of the picked lanes.
    #[inline(always)]
    pub fn gather(&self, var: Var, picks: &Picks, out: &mut [f64]) {
        match var {
            Var::Field(_, field) => self.fields[field as usize].gather(picks, out),
            Var::Age(_) => out.iter_mut().zip(picks.iter()).for_each(|(out, lane)| *out = self.read(lane)(var)),
            _ => self.time.gather(picks, out),
        }
    }

    /// The error of the rule `tag` in a lane.
    #[cold]
    pub fn fail(&self, job: &Job, block: Option<&Block>, (lane, tag): (usize, usize), failure: Failure) -> Error {
        let (id, error) = (block.map(|block| self.id(block, lane)), failure.explain(&job.model, self.read(lane)));
        fault::at(&job.model.rules[tag], id, self.time[lane], error)
    }

    /// Fills the free lanes from the block, starting at `place`, and returns how many rows that took. `turn_after`
    /// gives for each label the first rule whose turn has not gone when it brings someone.
    #[inline(always)]
    pub fn admit(&mut self, job: &Job, key: u64, (block, place): (&Block, usize), turn_after: &[u64]) -> usize {
        let (span, first) = (job.span, block.first + place);
        let count = (LANES - self.len).min(block.death.len() - place);
        let (lanes, rows) = (self.len..self.len + count, first..first + count);
        let [births, arrivals, ids, traits @ ..] = &mut self.fields[..] else { return count };
        const { assert!(BIRTH == 0 && ENTRY == 1 && ID == 2) };
        births[lanes.clone()].copy_from_slice(&block.birth[rows.clone()]);
        arrivals[lanes.clone()].copy_from_slice(&block.birth[rows.clone()]);
        let blend = Blend::new();
        for (arrival, &entry) in arrivals[lanes.clone()].iter_mut().zip(block.entry.get(first..).unwrap_or_default()) {
            let later = entry > *arrival;
            blend.float(arrival, later, entry);
        }
        for &field in self.used.iter().filter(|&&field| field >= TRAITS) {
            block.traits[field - TRAITS].read(place, &mut traits[field - TRAITS][lanes.clone()]);
        }
        // The key of a row that has none is its id.
        let keys = &mut self.key[lanes.clone()];
        block.ids.read(first, keys, |id| id as u64);
        if self.used.contains(&ID) {
            ids[lanes.clone()].iter_mut().zip(&*keys).for_each(|(id, &key)| *id = key as i64 as f64);
        }
        let unkeyed = (block.birth.len() - block.keys.len()).clamp(first, rows.end);
        if unkeyed < rows.end {
            let own = &block.keys[unkeyed + block.keys.len() - block.birth.len()..];
            keys[unkeyed - first..].copy_from_slice(&own[..rows.end - unkeyed]);
        }
        for own in keys {
            *own = mix(key, *own);
        }
        for lane in lanes.start..lanes.end.min(LANES) {
            let time = either(arrivals[lane] > span.start, arrivals[lane], span.start);
            let oldest = births[lane] + span.age_max;
            let oldest = if oldest > time { oldest } else { time };
            self.end[lane] = if oldest < span.until { oldest } else { span.until };
            (self.time[lane], self.since[lane], self.renew[lane]) = (time, time, ALL);
            self.place[lane] = (place + lane - lanes.start) as u64;
        }
        // Someone brought by a turn has missed that turn and the earlier ones.
        for (lane, &origin) in lanes.clone().zip(&block.origin[rows]).filter(|_| !turn_after.is_empty()) {
            self.turn[lane] = if arrivals[lane] < span.start { 0 } else { turn_after[usize::from(origin)] };
        }
        // Whoever is dead or comes too late has nothing ahead, which leaves their row as it is.
        for (lane, death) in (lanes.start..lanes.end.min(LANES)).zip(&block.death[place..]) {
            let absent = !death.is_nan() | (self.time[lane] > span.until);
            blend.float(&mut self.end[lane], absent, f64::NAN);
        }
        self.len += count;
        count
    }

    /// Whether some lane holds a row that takes no part in the run.
    #[inline(always)]
    pub fn has_absent(&self) -> bool {
        any(&self.end[..self.len], f64::is_nan)
    }

    /// Moves the picked lanes to the front, and frees the others.
    #[inline(always)]
    pub fn retain(&mut self, picks: &Picks) {
        self.used.iter().for_each(|&field| self.fields[field].retain(picks));
        for (to, from) in picks.iter().enumerate() {
            let to = to % LANES;
            (self.place[to], self.key[to], self.time[to]) = (self.place[from], self.key[from], self.time[from]);
            (self.end[to], self.turn[to]) = (self.end[from], self.turn[from]);
            (self.renew[to], self.since[to]) = (self.renew[from], self.since[from]);
        }
        self.len = picks.len();
    }

    /// One input of every lane.
    #[inline(always)]
    pub fn fill(&self, var: Var, out: &mut [f64]) {
        match var {
            Var::Field(_, field) => out.copy_from_slice(&self.fields[field as usize][..out.len()]),
            _ => out.iter_mut().zip(padded(self.len)).for_each(|(out, lane)| *out = self.read(lane)(var)),
        }
    }
}
