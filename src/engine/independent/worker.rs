//! One thread's work: rounds in each of which every lane goes on to its next event.

use super::deeds::{Deed, Scene};
use super::lives::{Block, Lives};
use super::spells::Spells;
use super::{Harvest, Shared, Slice};
use crate::engine::control::{Pulse, Stall};
use crate::engine::effect::Effect;
use crate::engine::hazard::Rate;
use crate::engine::hazard::lanes::{Blend, Picks, either, padded};
use crate::engine::hazard::race::{ALL, FAULT, LETHAL, Legs, NO_CHANNEL, Next, Race};
use crate::engine::options::Keep;
use crate::engine::{Counts, Job, fault};
use crate::error::Result;
use crate::expr::column::{Columns, vectorized};
use crate::expr::graph::{BIRTH, Graph, TRAITS, Who};
use crate::model::event::When;
use crate::random::mix;

/// The code of an event holds its rule's position, then its label, then flags. This one: it is scheduled.
const DUE: u64 = 1 << 61;
/// There is more to do than to end the life.
const BUSY: u64 = 1 << 60;
/// It may change what is observed.
const SPELL: u64 = 1 << 59;

fn tag(code: u64) -> usize {
    usize::from(code as u16)
}

fn label(code: u64) -> u16 {
    (code >> 16) as u16
}

fn code(job: &Job, tag: usize) -> u64 {
    let rule = &job.model.rules[tag];
    let (lethal, scheduled, updates) = (rule.removes[0], rule.is_scheduled(), !rule.updates.is_empty());
    let busy = !lethal || scheduled || updates || !rule.spawns.is_empty();
    // A scheduled event is known to be lethal only once its condition has been tested.
    let flags = [(lethal && !scheduled, LETHAL), (scheduled, DUE), (busy, BUSY), (lethal || updates, SPELL)];
    let flags: u64 = flags.iter().filter(|flag| flag.0).map(|flag| flag.1).sum();
    tag as u64 | u64::from(job.label_of[tag]) << 16 | flags
}

/// When the events of some rules happen: those of individuals, or one entry.
#[derive(Clone)]
struct Timing {
    race: Race,
    /// The code of each scheduled rule, its time in every lane, and its effect, which explains a bad time.
    dues: Vec<(u64, Columns, Effect)>,
}

impl Timing {
    fn new(job: &Job, graph: &mut Graph, effects: &[Effect], tags: impl Iterator<Item = usize>) -> Self {
        let (mut rates, mut dues) = (Vec::new(), Vec::new());
        for tag in tags {
            let (rule, effect, code) = (&job.model.rules[tag], &effects[tag], code(job, tag));
            match &effect.schedule {
                Some((time, _)) => dues.push((code, Columns::varying(time.tape()), effect.clone())),
                None => rates.push(Rate { tag, root: rule.timing.root(), salt: rule.salt, lethal: rule.removes[0] }),
            }
        }
        Self { race: Race::new(graph, &rates, |tag| code(job, tag), job.span), dues }
    }

    /// Finds the next event of each lane. A turn comes after a random event at the same time.
    #[inline(always)]
    fn next(
        &mut self,
        job: &Job,
        lives: &Lives,
        block: Option<&Block>,
        next: &mut Next,
        pulse: &mut Pulse,
    ) -> Result<()> {
        let Lives { len, fields, time, end, key, renew, turn, .. } = lives;
        self.race.wind(Legs { len: *len, fields, from: time, to: end, key, renew }, next, pulse)?;
        for (code, times, effect) in &mut self.dues {
            times.run(*len, |var, out| lives.fill(var, out));
            let (tag, times) = (tag(*code), times.output(0));
            for lane in Picks::of(*len, |lane| times[lane].is_nan()).iter() {
                let due = effect.due(&job.model.rules[tag], lives.read(lane));
                due.map_err(|failure| lives.fail(job, block, (lane, tag), failure))?;
            }
            let gone_at = if job.gone[tag] { job.span.start } else { f64::NAN };
            let (code, blend) = (*code, Blend::new());
            for lane in padded(*len) {
                let due = times[lane];
                let ahead = (due > time[lane]) | (due == time[lane]) & (turn[lane] <= tag as u64) & (due != gone_at);
                let first = ahead & (due <= end[lane]) & (due < next.time[lane]);
                blend.float(&mut next.time[lane], first, due);
                blend.bits(&mut next.code[lane], first, code);
                blend.bits(&mut next.channel[lane], first, NO_CHANNEL);
            }
        }
        Ok(())
    }
}

#[derive(Clone)]
pub struct Worker {
    /// That of individuals, then that of each entry.
    timings: Vec<Timing>,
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
    counts: Counts,
}

impl Worker {
    pub fn new(job: &Job, effects: Vec<Effect>, spells: Spells) -> Self {
        let (rules, mut graph) = (&job.model.rules, job.model.graph.clone());
        let (entries, own): (Vec<usize>, Vec<usize>) = (0..rules.len()).partition(|&tag| rules[tag].is_entry());
        let groups = std::iter::once(&own[..]).chain(entries.chunks(1));
        let timings: Vec<_> = groups.map(|tags| Timing::new(job, &mut graph, &effects, tags.iter().copied())).collect();
        let mut turn_after = vec![0; if timings[0].dues.is_empty() { 0 } else { job.labels.len() }];
        for tag in (0..rules.len()).filter(|&tag| rules[tag].is_scheduled() && !timings[0].dues.is_empty()) {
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
            counts: Counts::new(rules.len() + 1),
        }
    }

    pub fn reset(&mut self) {
        self.counts.proposed.fill(0);
        self.counts.accepted.fill(0);
        self.timings.iter_mut().for_each(|timing| timing.race.rejected().fill(0));
    }

    pub fn add_counts(&mut self, job: &Job, counts: &mut Counts) {
        for (tag, (proposed, accepted)) in counts.proposed.iter_mut().zip(&mut counts.accepted).enumerate() {
            let plain = code(job, tag) & BUSY == 0;
            *proposed += self.counts.proposed[tag] + if plain { self.counts.accepted[tag] } else { 0 };
            *accepted += self.counts.accepted[tag];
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
        let Next { time, code, .. } = &*self.next;
        if let Some(block) = block {
            for lane in Picks::of(len, |lane| code[lane] & LETHAL != 0).iter() {
                let place = self.lives.place[lane] as usize;
                (block.death[place], block.cause[place]) = (time[lane], label(code[lane]));
                self.counts.accepted[tag(code[lane])] += u64::from(code[lane] & BUSY == 0);
            }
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
        if self.timings[timing].dues.is_empty() {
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
            self.counts.proposed[tag] += picks.len() as u64;
            self.counts.accepted[tag] += deed.happen(&mut scene, &admitted, pulse)? as u64;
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
