//! One life, from the moment it joins the run to its end.

use rand::Rng;

use super::{Harvest, Shared};
use crate::engine::control::{Pulse, Stall};
use crate::engine::effect::{Arrival, Effect, Failure, Scribe};
use crate::engine::hazard::{Hazards, Hit, Leg, Rate};
use crate::engine::observe::Observer;
use crate::engine::options::Keep;
use crate::engine::{Counts, Job, fault};
use crate::error::{Error, Result};
use crate::expr::graph::{BIRTH, ENTRY, ID, TRAITS, Var, Who};
use crate::math;
use crate::model::event::When;
use crate::population::column::ColumnMut;
use crate::population::people::{Ids, NO_ID, Newcomer};
use crate::random::{Stream, mix, stream};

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

/// The individual being followed.
#[derive(Clone, Copy)]
struct Life {
    /// `NO_ID` for the nobody to whom entries happen.
    id: i64,
    row: usize,
    key: u64,
    time: f64,
    /// The first rule whose turn at `time` has not gone.
    turn: usize,
}

#[derive(Clone)]
pub struct Worker {
    hazards: Hazards,
    /// For each entry at a total rate, that rate alone.
    arrivals: Vec<Option<Hazards>>,
    effects: Vec<Effect>,
    pub observer: Observer,
    /// The scheduled rules of individuals, and when each is next due.
    dues: Vec<(usize, f64)>,
    /// Whether each field is read by a rate.
    rated: Vec<bool>,
    /// For each label, the first rule whose turn has not gone when it brings someone.
    turn_after: Vec<usize>,
    fields: Vec<f64>,
    /// The next event of each source, with its stream.
    clocks: Vec<(Hit, Stream)>,
    counts: Counts,
    /// How many of the harvest's newcomers and records have been counted against the limits.
    counted: (usize, usize),
}

#[inline(always)]
fn read(fields: &[f64], time: f64, age_max: f64) -> impl Fn(Var) -> f64 + Copy {
    move |var| match var {
        Var::Field(_, field) => fields[field as usize],
        Var::Age(_) => math::age(time, fields[BIRTH], age_max),
        _ => time,
    }
}

impl Worker {
    pub fn new(job: &Job, effects: Vec<Effect>, observer: Observer) -> Self {
        let (rules, mut graph) = (&job.model.rules, job.model.graph.clone());
        let (mut rates, mut dues, mut arrivals) = (Vec::new(), Vec::new(), vec![None; rules.len()]);
        let mut turn_after = vec![0; job.labels.len()];
        for (tag, rule) in rules.iter().enumerate() {
            let rate = |root| Rate { tag, root, salt: rule.salt, lethal: rule.removes[0] };
            match rule.timing {
                When::Rate(root) => rates.push(rate(root)),
                When::TotalRate(root) => arrivals[tag] = Some(Hazards::new(&mut graph, &[rate(root)], job.span)),
                When::At(_) => {
                    turn_after[usize::from(job.label_of[tag])] = tag + 1;
                    dues.extend((!rule.is_entry()).then_some((tag, f64::INFINITY)));
                }
            }
        }
        let hazards = Hazards::new(&mut graph, &rates, job.span);
        let fields = vec![0.0; TRAITS + job.model.traits.len()];
        let rated = (0..fields.len()).map(|field| hazards.fields.contains(&field)).collect();
        let (clocks, counts) = (Vec::new(), Counts::new(rules.len()));
        Self { hazards, arrivals, effects, observer, dues, rated, turn_after, fields, clocks, counts, counted: (0, 0) }
    }

    pub fn reset(&mut self) {
        self.counts.proposed.fill(0);
        self.counts.accepted.fill(0);
        self.arrivals.iter_mut().flatten().chain([&mut self.hazards]).for_each(|hazards| hazards.rejected.fill(0));
    }

    pub fn add_counts(&self, counts: &mut Counts) {
        let add = |all: &mut [u64], part: &[u64]| all.iter_mut().zip(part).for_each(|(all, part)| *all += part);
        add(&mut counts.accepted, &self.counts.accepted);
        add(&mut counts.proposed, &self.counts.proposed);
        self.arrivals
            .iter()
            .flatten()
            .chain([&self.hazards])
            .for_each(|hazards| add(&mut counts.proposed, &hazards.rejected));
    }

    /// Draws the arrivals of one entry event in one slice of time.
    pub fn enter(
        &mut self,
        shared: &Shared,
        (tag, slice, slices): (usize, u64, u64),
        harvest: &mut Harvest,
        pulse: &mut Pulse,
    ) -> Result<()> {
        let (job, span) = (shared.job, shared.job.span);
        let rule = &job.model.rules[tag];
        let mut life = Life { id: NO_ID, row: 0, key: mix(shared.key ^ rule.salt, slice), time: span.start, turn: 0 };
        self.counted = (0, 0);
        let Some(mut hazards) = self.arrivals[tag].take() else {
            life.time = self.due(job, &life, tag)?;
            if life.time <= span.until {
                self.take_turn(shared, &life, tag, None, harvest, pulse)?;
            }
            return Ok(());
        };
        let edge = |k: u64| {
            if k == slices { span.until } else { span.start + (span.until - span.start) * (k as f64 / slices as f64) }
        };
        let mut draw = || {
            for source in 0..hazards.select(|_| f64::NAN) {
                let (rng, mut stall) = (&mut stream(mix(life.key, source as u64)), Stall::default());
                let mut leg = Leg { birth: 0.0, from: edge(slice), to: edge(slice + 1), clock: f64::NAN, gain: 1.0 };
                while let hit @ Hit { time: ..f64::INFINITY, .. } = hazards.next(source, leg, rng, pulse)? {
                    stall.check(leg.from, hit.time)?;
                    (life.time, leg.from, leg.clock) = (hit.time, hit.time, hit.clock);
                    self.accept(job, &life, hit)?;
                    self.happen(shared, &life, (tag, rng.next_u64()), None, harvest, pulse)?;
                }
            }
            Ok(())
        };
        let result = draw();
        self.arrivals[tag] = Some(hazards);
        result
    }

    /// Follows every life in a block.
    pub fn follow(
        &mut self,
        shared: &Shared,
        mut block: Block,
        harvest: &mut Harvest,
        pulse: &mut Pulse,
    ) -> Result<()> {
        let span = shared.job.span;
        let keyed_from = block.birth.len() - block.keys.len();
        self.counted = (0, 0);
        for (at, row) in (block.first..block.first + block.death.len()).enumerate() {
            let birth = block.birth[row];
            let arrival = block.entry.get(row).map_or(birth, |&entry| if entry > birth { entry } else { birth });
            if !block.death[at].is_nan() || arrival > span.until {
                continue;
            }
            let id = block.ids.get(row);
            let key = row.checked_sub(keyed_from).map_or(id as u64, |k| block.keys[k]);
            let (own, traits) = self.fields.split_at_mut(TRAITS);
            (own[BIRTH], own[ENTRY], own[ID]) = (birth, arrival, id as f64);
            traits.iter_mut().zip(&block.traits).for_each(|(value, column)| *value = column.get(at));
            // Someone brought by a turn has missed that turn and the earlier ones.
            let turn = if self.dues.is_empty() || arrival < span.start {
                0
            } else {
                self.turn_after[usize::from(block.origin[row])]
            };
            let time = if arrival > span.start { arrival } else { span.start };
            let life = Life { id, row, key: mix(shared.key, key), time, turn };
            if let Some((death, cause)) = self.live(shared, life, &mut block, harvest, pulse)? {
                (block.death[at], block.cause[at]) = (death, cause);
            }
            pulse.beat(1)?;
        }
        Ok(())
    }

    /// Follows one life, and returns the time and cause of its end unless it reaches the horizon.
    #[inline(always)]
    fn live(
        &mut self,
        shared: &Shared,
        mut life: Life,
        block: &mut Block,
        harvest: &mut Harvest,
        pulse: &mut Pulse,
    ) -> Result<Option<(f64, u16)>> {
        let (job, birth) = (shared.job, self.fields[BIRTH]);
        let oldest = birth + job.span.age_max;
        let oldest = if oldest > life.time { oldest } else { life.time };
        let end = if oldest < job.span.until { oldest } else { job.span.until };
        let (mut since, mut stall) = (life.time, Stall::default());
        // Each round is a spell in which no rate changes its form.
        for spell in 0.. {
            let mut leg = Leg { birth, from: life.time, to: end, clock: f64::NAN, gain: 1.0 };
            self.clocks.clear();
            for source in 0..self.hazards.select(|field| self.fields[field]) {
                let mut rng = stream(mix(life.key ^ self.hazards.salt(source), spell));
                let hit = self.hazards.next(source, leg, &mut rng, pulse)?;
                leg.to = if hit.lethal && hit.time < leg.to { hit.time } else { leg.to };
                self.clocks.push((hit, rng));
            }
            self.schedule(job, &life)?;
            loop {
                let (mut source, mut time) = (0, f64::INFINITY);
                for (k, clock) in self.clocks.iter().enumerate() {
                    (source, time) = if clock.0.time < time { (k, clock.0.time) } else { (source, time) };
                }
                let due = self
                    .dues
                    .iter()
                    .copied()
                    .filter(|due| due.1 < time && due.1 <= end)
                    .min_by(|a, b| a.1.total_cmp(&b.1));
                let (tag, time) = due.unwrap_or((self.clocks.get(source).map_or(0, |clock| clock.0.tag), time));
                if time == f64::INFINITY {
                    let aged = oldest <= job.span.until;
                    self.observer.add_spell(
                        &mut harvest.observed,
                        life.id,
                        &self.fields,
                        since,
                        if aged { oldest } else { time },
                    )?;
                    return Ok(aged.then_some((oldest, job.age_label)));
                }
                stall.check(life.time, time)?;
                life.turn = if due.is_some() {
                    tag + 1
                } else if time > life.time {
                    0
                } else {
                    life.turn
                };
                life.time = time;
                let rule = &job.model.rules[tag];
                if !rule.updates.is_empty() || rule.removes[0] {
                    self.observer.add_spell(&mut harvest.observed, life.id, &self.fields, since, time)?;
                    since = time;
                }
                let changed = if due.is_some() {
                    self.take_turn(shared, &life, tag, Some(block), harvest, pulse)?
                } else {
                    self.accept(job, &life, self.clocks[source].0)?;
                    let key = self.clocks[source].1.next_u64();
                    Some(self.happen(shared, &life, (tag, key), Some(block), harvest, pulse)?)
                };
                match changed {
                    Some(_) if rule.removes[0] => return Ok(Some((time, job.label_of[tag]))),
                    Some(true) => break,
                    _ if due.is_some() || !rule.updates.is_empty() => self.schedule(job, &life)?,
                    _ => {}
                }
                if due.is_none() {
                    let (hit, rng) = &mut self.clocks[source];
                    *hit = self.hazards.next(source, Leg { from: time, clock: hit.clock, ..leg }, rng, pulse)?;
                }
            }
        }
        Ok(None)
    }

    /// Counts a candidate that was accepted, unless it marks an invalid rate.
    #[inline(always)]
    fn accept(&mut self, job: &Job, life: &Life, hit: Hit) -> Result<()> {
        self.counts.proposed[hit.tag] += 1;
        hit.fault.map_or(Ok(()), |seen| {
            let scene = &mut read(&self.fields, life.time, job.span.age_max);
            Err(self.fail(
                job,
                life,
                hit.tag,
                fault::bad_rate(&job.model, &job.model.rules[hit.tag], seen, scene).into(),
            ))
        })
    }

    #[cold]
    fn fail(&self, job: &Job, life: &Life, tag: usize, failure: Failure) -> Error {
        let error = failure.explain(&job.model, read(&self.fields, life.time, job.span.age_max));
        fault::at(&job.model.rules[tag], Some(life.id).filter(|&id| id != NO_ID), life.time, error)
    }

    /// When a scheduled rule is next due; infinite if its time is past.
    fn due(&mut self, job: &Job, life: &Life, tag: usize) -> Result<f64> {
        let time = self.effects[tag].due(&job.model.rules[tag], read(&self.fields, life.time, job.span.age_max));
        let time = time.map_err(|failure| self.fail(job, life, tag, failure))?;
        let gone = tag < life.turn || time == job.span.start && job.gone[tag];
        Ok(if time > life.time || time == life.time && !gone { time } else { f64::INFINITY })
    }

    #[inline(always)]
    fn schedule(&mut self, job: &Job, life: &Life) -> Result<()> {
        for k in 0..self.dues.len() {
            self.dues[k].1 = self.due(job, life, self.dues[k].0)?;
        }
        Ok(())
    }

    /// As [`Worker::happen`], for a scheduled rule; none if its condition fails.
    fn take_turn(
        &mut self,
        shared: &Shared,
        life: &Life,
        tag: usize,
        block: Option<&mut Block>,
        harvest: &mut Harvest,
        pulse: &mut Pulse,
    ) -> Result<Option<bool>> {
        let (job, rule) = (shared.job, &shared.job.model.rules[tag]);
        let key = mix(life.key ^ !rule.salt, life.time.to_bits());
        self.counts.proposed[tag] += 1;
        let applies = self.effects[tag].applies(rule, key, read(&self.fields, life.time, job.span.age_max));
        let applies = applies.map_err(|failure| self.fail(job, life, tag, failure))?;
        applies.then(|| self.happen(shared, life, (tag, key), block, harvest, pulse)).transpose()
    }

    /// Carries out an event, all but the end of the life. Returns whether a trait that a rate reads changed.
    #[inline(always)]
    fn happen(
        &mut self,
        shared: &Shared,
        life: &Life,
        (tag, key): (usize, u64),
        block: Option<&mut Block>,
        harvest: &mut Harvest,
        pulse: &mut Pulse,
    ) -> Result<bool> {
        let (job, effect) = (shared.job, &mut self.effects[tag]);
        let (rule, origin) = (&job.model.rules[tag], job.label_of[tag]);
        if rule.spawns.is_empty() && rule.updates.is_empty() && rule.removes[0] {
            self.counts.accepted[tag] += 1;
            return Ok(false);
        }
        let (newcomers, counted) = (&mut harvest.newcomers, &mut self.counted);
        let make_room =
            |rows| shared.grow(rows, 0).map(|()| _ = shared.rows.fetch_sub(rows, std::sync::atomic::Ordering::Relaxed));
        let arrive = |Arrival { birth, entry, traits, key }: Arrival| {
            newcomers.push(&Newcomer { birth, entry, parent: life.id, origin, traits });
            newcomers.keys.push(key);
        };
        let input = read(&self.fields, life.time, job.span.age_max);
        let arrived = match effect.evaluate((&job.model, rule), (life.time, key), pulse, input, make_room, arrive) {
            Ok(arrived) => arrived,
            Err(failure) => return Err(self.fail(job, life, tag, failure)),
        };
        self.counts.accepted[tag] += if rule.is_entry() { arrived as u64 } else { 1 };
        let mut rerate = false;
        if let Some(block) = block {
            let mut scribe = Scribe::new(&mut harvest.log, effect.trace, life.time, origin, life.row as u32, None);
            for (k, update) in rule.updates.iter().enumerate() {
                let (field, value) = (TRAITS + update.index, effect.update(k));
                let old = std::mem::replace(&mut self.fields[field], value);
                if old != value {
                    block.traits[update.index].set(life.row - block.first, value);
                    scribe.change(Who::I, life.row as u32, update.index, old);
                    rerate |= self.rated[field];
                }
            }
            scribe.finish();
            if job.keep == Keep::Alive {
                harvest.log.clear();
            }
        }
        let held = (harvest.newcomers.len(), harvest.log.len());
        if held.0 + held.1 >= counted.0 + counted.1 + super::BLOCK {
            shared.grow(held.0 - counted.0, held.1 - counted.1)?;
            *counted = held;
        }
        pulse.beat(1)?;
        Ok(rerate)
    }
}
