//! One thread's work: rounds in each of which every lane goes on to its next event.

use super::deeds::{Deed, Scene};
use super::lives::{Block, Lives};
use super::spells::Spells;
use super::timing::{self, BUSY, DUE, SPELL, Timing, code, label, tag};
use super::{Harvest, Shared, Slice};
use crate::engine::control::{Pulse, Stall};
use crate::engine::effect::Effect;
use crate::engine::hazard::lanes::{Blend, Mask, Picks, either, padded};
use crate::engine::hazard::race::{ALL, FAULT, LETHAL, Next};
use crate::engine::options::Keep;
use crate::engine::{Counts, Job, fault};
use crate::error::Result;
use crate::expr::column::vectorized;
use crate::expr::graph::{BIRTH, TRAITS, Who};
use crate::model::event::When;
use crate::random::mix;

/// How often one rule was proposed and accepted, alone in its cache lines: they are written for every life, and a
/// neighbour could be another thread's.
#[derive(Clone, Copy, Default)]
#[repr(align(128))]
struct Count {
    proposed: u64,
    accepted: u64,
}

#[derive(Clone)]
#[repr(align(128))]
pub struct Worker {
    /// That of individuals, then that of each entry.
    pub timings: Vec<Timing>,
    /// Each rule's effect, and the lanes in which it is about to happen.
    deeds: Vec<(Deed, Picks)>,
    /// The rules that are about to happen.
    pending: Vec<usize>,
    pub spells: Spells,
    /// Whether each field is read by a rate.
    rated: Vec<bool>,
    /// For each label, the first rule whose turn has not gone when it brings someone. Empty if no one has turns.
    turn_after: Vec<u64>,
    lives: Box<Lives>,
    next: Box<Next>,
    stall: Stall,
    /// One more than there are rules, for `age_max`.
    counts: Vec<Count>,
}

impl Worker {
    pub fn new(job: &Job, effects: Vec<Effect>, spells: Spells) -> Self {
        let (rules, graph, timings) = (&job.model.rules, &job.model.graph, timing::timings(job, &effects));
        let mut turn_after = vec![0; if timings[0].has_turns() { job.labels.len() } else { 0 }];
        for tag in (0..rules.len()).filter(|&tag| rules[tag].is_scheduled() && timings[0].has_turns()) {
            turn_after[usize::from(job.label_of[tag])] = tag as u64 + 1;
        }
        let rates = rules.iter().filter_map(|rule| if let When::Rate(root) = rule.timing { Some(root) } else { None });
        let mut rated = vec![false; TRAITS + job.model.traits.len()];
        graph.fields(&rates.collect::<Vec<_>>(), Who::I).into_iter().for_each(|field| rated[field] = true);
        let mut used = [graph.fields(&job.model.roots(), Who::I), spells.fields(), vec![BIRTH]].concat();
        used.extend(rules.iter().flat_map(|rule| &rule.updates).map(|update| TRAITS + update.index));
        used.sort_unstable();
        used.dedup();
        Self {
            timings,
            deeds: (0..).zip(effects).map(|(tag, effect)| (Deed::new(tag, effect), Picks::NONE)).collect(),
            pending: Vec::new(),
            spells,
            rated,
            turn_after,
            lives: Box::new(Lives::new(job, used)),
            next: Box::default(),
            stall: Stall::default(),
            counts: vec![Count::default(); rules.len() + 1],
        }
    }

    pub fn reset(&mut self) {
        self.counts.fill(Count::default());
        self.timings.iter_mut().for_each(|timing| timing.race.rejected().fill(0));
    }

    pub fn add_counts(&mut self, job: &Job, counts: &mut Counts) {
        for (tag, (proposed, accepted)) in counts.proposed.iter_mut().zip(&mut counts.accepted).enumerate() {
            let plain = code(job, tag) & BUSY == 0;
            *proposed += self.counts[tag].proposed + if plain { self.counts[tag].accepted } else { 0 };
            *accepted += self.counts[tag].accepted;
        }
        for timing in &mut self.timings {
            counts.proposed.iter_mut().zip(timing.race.rejected()).for_each(|(all, part)| *all += *part);
        }
    }

    /// Draws the arrivals of one entry event in one slice of time, each lane in its own piece of the slice.
    pub fn enter(&mut self, shared: &Shared, slice: &Slice, harvest: &mut Harvest, pulse: &mut Pulse) -> Result<()> {
        let (span, lives) = (shared.job.span, &mut *self.lives);
        let edge = |piece: u64| match piece as f64 / slice.of as f64 {
            1.0 => span.until,
            share => (span.start + (span.until - span.start) * share).min(span.until),
        };
        let key = shared.key ^ shared.job.model.rules[slice.tag].salt;
        for (lane, piece) in slice.pieces.clone().enumerate() {
            (lives.key[lane], lives.time[lane], lives.end[lane]) = (mix(key, piece), edge(piece), edge(piece + 1));
            (lives.renew[lane], lives.turn[lane], lives.len) = (ALL, 0, lane + 1);
        }
        self.work(shared, 1 + slice.entry, None, harvest, pulse)
    }

    /// Follows every life in a block.
    pub fn follow(
        &mut self,
        shared: &Shared,
        mut block: Block,
        harvest: &mut Harvest,
        pulse: &mut Pulse,
    ) -> Result<()> {
        self.lives.len = 0;
        self.work(shared, 0, Some(&mut block), harvest, pulse)
    }

    /// Goes round until the lanes are empty and the block is used up. This is compiled once for each instruction
    /// set, with all that it does on lanes inlined.
    #[inline(never)]
    fn work(
        &mut self,
        shared: &Shared,
        timing: usize,
        mut block: Option<&mut Block>,
        harvest: &mut Harvest,
        pulse: &mut Pulse,
    ) -> Result<()> {
        let (job, mut place) = (shared.job, 0);
        self.stall = Stall::default();
        vectorized(
            #[inline(always)]
            || loop {
                let left = block.as_deref().filter(|block| place < block.death.len());
                let mut going_on = None;
                if let Some(block) = left {
                    place += self.lives.admit(job, shared.key, (block, place), &self.turn_after);
                    let lives = &*self.lives;
                    going_on = lives.has_absent().then(|| Picks::of(lives.len, |lane| !lives.end[lane].is_nan()));
                } else if self.lives.len == 0 {
                    return Ok(());
                }
                let going_on = match going_on {
                    Some(present) => present,
                    None => self.round(shared, timing, block.as_deref_mut(), harvest, pulse)?,
                };
                self.lives.retain(&going_on);
                self.timings[timing].race.retain(&going_on);
            },
        )
    }

    /// Takes every lane to its next event, and returns those whose lives go on.
    #[inline(always)]
    fn round(
        &mut self,
        shared: &Shared,
        timing: usize,
        mut block: Option<&mut Block>,
        harvest: &mut Harvest,
        pulse: &mut Pulse,
    ) -> Result<Picks> {
        let (job, len) = (shared.job, self.lives.len);
        pulse.beat(len + 16 * self.deeds.len())?;
        self.timings[timing].next(job, &self.lives, block.as_deref(), &mut self.next, pulse)?;
        self.advance(job, timing)?;
        if let Some(block) = block.as_deref().filter(|_| self.spells.is_on()) {
            self.observe(block, harvest)?;
        }
        let busy = Picks::of(len, |lane| self.next.code[lane] & (BUSY | FAULT) != 0);
        if !busy.is_empty() {
            self.act(shared, (timing, &busy), block.as_deref_mut(), harvest, pulse)?;
        }
        let code = &self.next.code;
        if let Some(block) = block {
            end_lives(
                Mask::of(len, |lane| code[lane] & LETHAL != 0),
                (&self.lives, &self.next),
                block,
                &mut self.counts,
            );
        }
        Ok(Picks::of(len, |lane| code[lane] & (BUSY | LETHAL) == BUSY))
    }

    /// Moves the time and the keys of each lane on. A lane without an event dies of old age, or reaches the horizon.
    #[inline(always)]
    fn advance(&mut self, job: &Job, timing: usize) -> Result<()> {
        let (lives, next, span, blend) = (&mut *self.lives, &mut *self.next, job.span, Blend::new());
        let len = lives.len;
        if (0..len).any(|lane| next.time[lane] > lives.time[lane]) || (0..len).all(|lane| next.code[lane] & DUE != 0) {
            self.stall = Stall::default();
        } else {
            lives.time[..len].iter().try_for_each(|&time| self.stall.check(time, time))?;
        }
        if !self.timings[timing].has_turns() {
            for lane in padded(len) {
                lives.key[lane] = mix(lives.key[lane], 0);
            }
        } else {
            for lane in padded(len) {
                let (later, due) = (next.time[lane] > lives.time[lane], next.code[lane] & DUE != 0);
                blend.bits(&mut lives.turn[lane], later | due, either(due, tag(next.code[lane]) as u64 + 1, 0));
                // A turn that changes no rate must leave the draws of the life as they were.
                let key = mix(lives.key[lane], 0);
                blend.bits(&mut lives.key[lane], !due, key);
            }
        }
        let old_age = job.model.rules.len() as u64 | u64::from(job.age_label) << 16 | LETHAL | SPELL;
        // The lanes of an entry hold nobody who could age.
        let (births, age_max) = (&lives.fields[BIRTH], if timing == 0 { span.age_max } else { f64::NAN });
        for lane in padded(len) {
            let none = next.time[lane] == f64::INFINITY;
            let aged = none & (births[lane] + age_max <= span.until);
            blend.float(&mut next.time[lane], aged, lives.end[lane]);
            blend.bits(&mut next.code[lane], none, either(aged, old_age, SPELL));
            (lives.time[lane], lives.renew[lane]) = (next.time[lane], next.channel[lane]);
        }
        Ok(())
    }

    /// Counts the spells that have just ended.
    #[inline(always)]
    fn observe(&mut self, block: &Block, harvest: &mut Harvest) -> Result<()> {
        let lives = &mut *self.lives;
        let ended = Picks::of(lives.len, |lane| self.next.code[lane] & SPELL != 0);
        self.spells.add(&mut harvest.observed, lives, block, &ended)?;
        ended.iter().for_each(|lane| lives.since[lane] = lives.time[lane]);
        Ok(())
    }

    /// Carries out the events of the `busy` lanes, rule by rule.
    #[inline(always)]
    fn act(
        &mut self,
        shared: &Shared,
        (timing, busy): (usize, &Picks),
        block: Option<&mut Block>,
        harvest: &mut Harvest,
        pulse: &mut Pulse,
    ) -> Result<()> {
        let (job, lives, codes) = (shared.job, &mut *self.lives, &self.next.code);
        self.pending.drain(..).for_each(|tag| self.deeds[tag].1.clear());
        let first = codes[busy.get(0)];
        if first & FAULT == 0 && busy.iter().all(|lane| codes[lane] == first) {
            self.deeds[tag(first)].1 = *busy;
            self.pending.push(tag(first));
        } else {
            for lane in busy.iter() {
                let tag = tag(codes[lane]);
                if codes[lane] & FAULT != 0 {
                    let seen = self.timings[timing].race.fault(&self.next, lane);
                    let error = fault::bad_rate(&job.model, &job.model.rules[tag], seen, &mut lives.read(lane));
                    return Err(lives.fail(job, block.as_deref(), (lane, tag), error.into()));
                } else if self.deeds[tag].1.is_empty() {
                    self.pending.push(tag);
                }
                self.deeds[tag].1.push(lane);
            }
        }
        let mut scene = Scene { shared, lives, rated: &self.rated, block, harvest };
        for &tag in &self.pending {
            let (rule, (deed, picks)) = (&job.model.rules[tag], &mut self.deeds[tag]);
            let admitted = deed.admitted(&scene, picks)?;
            self.counts[tag].proposed += picks.len() as u64;
            self.counts[tag].accepted += deed.happen(&mut scene, &admitted, pulse)? as u64;
            if rule.removes[0] {
                admitted.iter().for_each(|lane| self.next.code[lane] |= LETHAL);
            }
        }
        if job.keep == Keep::Alive {
            harvest.log.clear();
        }
        harvest.count(shared)
    }
}

/// Writes down the deaths in these lanes. Inlined, it would read the places of the columns again for each.
#[inline(never)]
fn end_lives(lanes: Mask, (lives, next): (&Lives, &Next), block: &mut Block, counts: &mut [Count]) {
    let (death, cause) = (&mut *block.death, &mut *block.cause);
    lanes.each(|lane| {
        let (place, code) = (lives.place[lane] as usize, next.code[lane]);
        (death[place], cause[place]) = (next.time[lane], label(code));
        counts[tag(code)].accepted += u64::from(code & BUSY == 0);
    });
}
