//! The effect of one rule in many lanes at once.
//!
//! It draws what [`Effect::evaluate`] would draw from the same keys, and leaves it to that to explain a bad value.

use super::lives::{Block, Lives};
use super::{BLOCK, Harvest, Shared};
use crate::engine::control::Pulse;
use crate::engine::effect::{Effect, Scribe};
use crate::engine::hazard::lanes::{LANES, Lanes, Picks, any, padded};
use crate::engine::hazard::race::ALL;
use crate::error::Result;
use crate::expr::column::{Columns, vectorized};
use crate::expr::graph::{TRAITS, Var, Who};
use crate::math;
use crate::model::check::Rule;
use crate::population::history::Trace;
use crate::random::{key_value, mix};

/// Where an event happens.
pub struct Scene<'a, 'b> {
    pub shared: &'a Shared<'a>,
    pub lives: &'a mut Lives,
    /// Whether each field is read by a rate.
    pub rated: &'a [bool],
    pub block: Option<&'a mut Block<'b>>,
    pub harvest: &'a mut Harvest,
}

/// The key of a rule's event in a lane. A turn does not move the life's key on, so its time sets it apart.
#[inline(always)]
fn event_key(lives: &Lives, rule: &Rule, lane: usize) -> u64 {
    let key = lives.key[lane] ^ !rule.salt;
    if rule.is_scheduled() { mix(key, lives.time[lane].to_bits()) } else { key }
}

/// One input of a rule's event in the picked lanes.
#[inline(always)]
fn gather(lives: &Lives, rule: &Rule, var: Var, picks: &Picks, out: &mut [f64]) {
    if var != Var::EventKey {
        return lives.gather(var, picks, out);
    }
    for (out, lane) in out.iter_mut().zip(picks.iter()) {
        *out = key_value(event_key(lives, rule, lane));
    }
}

#[derive(Clone)]
pub struct Deed {
    tag: usize,
    effect: Effect,
    once: Columns,
    batches: Vec<Columns>,
    condition: Option<Columns>,
}

impl Deed {
    pub fn new(tag: usize, effect: Effect) -> Self {
        let once = Columns::varying(effect.once.tape());
        let batches = effect.batches.iter().map(|batch| Columns::varying(batch.tape())).collect();
        let condition = effect.schedule.as_ref().map(|(_, condition)| Columns::varying(condition.tape()));
        Self { tag, effect, once, batches, condition }
    }

    /// Those of `picks` in which the event happens: all, unless it is scheduled and has a condition.
    #[inline(always)]
    pub fn admitted(&mut self, scene: &Scene, picks: &Picks) -> Result<Picks> {
        let Some(condition) = &mut self.condition else { return Ok(*picks) };
        let (job, lives) = (scene.shared.job, &*scene.lives);
        let rule = &job.model.rules[self.tag];
        condition.run(picks.len(), |var, out| gather(lives, rule, var, picks, out));
        let holds = condition.output(0);
        for lane in Picks::of(picks.len(), |at| holds[at].is_nan()).iter().map(|at| picks.get(at)) {
            let applies = self.effect.applies(rule, event_key(lives, rule, lane), lives.read(lane));
            applies.map_err(|failure| lives.fail(job, scene.block.as_deref(), (lane, self.tag), failure))?;
        }
        let mut admitted = Picks::NONE;
        picks.iter().zip(holds).for_each(|(lane, &holds)| admitted.push_if(holds == 1.0, lane));
        Ok(admitted)
    }

    /// Carries out the event in the picked lanes, all but the end of a life. Returns its rows in the event list.
    #[inline(always)]
    pub fn happen(&mut self, scene: &mut Scene, picks: &Picks, pulse: &mut Pulse) -> Result<usize> {
        let rule = &scene.shared.job.model.rules[self.tag];
        self.once.run(picks.len(), |var, out| gather(scene.lives, rule, var, picks, out));
        for output in 0..rule.updates.len() + rule.spawns.len() {
            let (values, least) =
                (self.once.output(output), if output < rule.updates.len() { -f64::INFINITY } else { 0.0 });
            if let Some(at) = first(&values[..picks.len()], |value| !(value >= least)) {
                self.explain(scene, picks.get(at), pulse)?;
            }
        }
        let before = scene.harvest.newcomers.len();
        for batch in 0..rule.spawns.len() {
            self.spawn(batch, scene, picks, pulse)?;
        }
        if rule.is_entry() {
            return Ok(scene.harvest.newcomers.len() - before);
        } else if !rule.updates.is_empty() || self.effect.trace == Trace::Log {
            self.update(scene, picks);
        }
        Ok(picks.len())
    }

    /// Raises the error of a lane that has a bad value.
    #[cold]
    fn explain(&mut self, scene: &Scene, lane: usize, pulse: &mut Pulse) -> Result<()> {
        let (job, lives) = (scene.shared.job, &*scene.lives);
        let rule = &job.model.rules[self.tag];
        let moment = (lives.time[lane], event_key(lives, rule, lane));
        let result = self.effect.evaluate(
            (&job.model, rule),
            moment,
            pulse,
            lives.read(lane),
            |rows| scene.shared.fits(rows),
            |_| {},
        );
        result.map(drop).map_err(|failure| lives.fail(job, scene.block.as_deref(), (lane, self.tag), failure))
    }

    /// Brings the newcomers of one batch of the effect.
    #[inline(always)]
    fn spawn(&mut self, batch: usize, scene: &mut Scene, picks: &Picks, pulse: &mut Pulse) -> Result<()> {
        let job = scene.shared.job;
        let output = job.model.rules[self.tag].updates.len() + batch;
        // The lane of each newcomer, and their order within their event.
        let (mut parents, mut orders) = (Picks::NONE, Lanes::default());
        if first(&self.once.output(output)[..picks.len()], |count| count != 1.0).is_none() {
            return self.bring(batch, scene, (picks, &orders), pulse);
        }
        for (at, lane) in picks.iter().enumerate() {
            let count = self.once.output(output)[at] as usize;
            if count > BLOCK {
                let fail = |error| scene.lives.fail(job, scene.block.as_deref(), (lane, self.tag), error);
                scene.shared.fits(count).map_err(|error| fail(error.into()))?;
            }
            for order in 0..count as u64 {
                orders[parents.len()] = order;
                parents.push(lane);
                if parents.len() == LANES {
                    self.bring(batch, scene, (&parents, &orders), pulse)?;
                    parents.clear();
                }
            }
        }
        self.bring(batch, scene, (&parents, &orders), pulse)
    }

    #[inline(never)]
    fn bring(&mut self, batch: usize, scene: &mut Scene, who: (&Picks, &Lanes<u64>), pulse: &mut Pulse) -> Result<()> {
        vectorized(
            #[inline(always)]
            || self.bring_inlined(batch, scene, who, pulse),
        )
    }

    #[inline(always)]
    fn bring_inlined(
        &mut self,
        batch: usize,
        scene: &mut Scene,
        (parents, orders): (&Picks, &Lanes<u64>),
        pulse: &mut Pulse,
    ) -> Result<()> {
        let (job, len) = (scene.shared.job, parents.len());
        let (mut keys, mut times) = (Lanes::<u64>::default(), Lanes::<f64>::default());
        let rule = &job.model.rules[self.tag];
        for (at, lane) in parents.iter().enumerate() {
            (keys[at], times[at]) = (event_key(scene.lives, rule, lane), scene.lives.time[lane]);
        }
        for at in padded(len) {
            keys[at] = mix(keys[at], orders[at]);
        }
        self.batches[batch].run(
            len,
            #[inline(always)]
            |var, out| match var {
                Var::NewcomerKey => {
                    for (out, &key) in out.iter_mut().zip(&*keys) {
                        *out = key_value(key);
                    }
                }
                _ => gather(scene.lives, rule, var, parents, out),
            },
        );
        let values = |output: usize| &self.batches[batch].output(output)[..len];
        let bad_age = first(values(0), |age| !((age >= 0.0) & (age <= job.span.age_max) & age.is_finite()));
        if let Some(at) =
            bad_age.or_else(|| (0..job.model.traits.len()).find_map(|k| first(values(1 + k), f64::is_nan)))
        {
            return self.explain(scene, parents.get(at), pulse);
        }
        let (people, is_entry) = (&mut scene.harvest.newcomers, rule.is_entry());
        let arrivals = || times.iter().copied().zip(values(0).iter().copied());
        if is_entry || first(values(0), |age| age > 0.0).is_some() {
            people.entry.resize(people.len(), f64::NAN);
            people.entry.extend(arrivals().map(|(time, age)| if is_entry | (age > 0.0) { time } else { f64::NAN }));
        }
        people.birth.extend(arrivals().map(|(time, age)| math::birth(time, age)));
        if let Some(block) = scene.block.as_deref() {
            people.parent.extend(parents.iter().map(|lane| scene.lives.id(block, lane)));
        }
        people.origin.resize(people.len(), job.label_of[self.tag]);
        people.keys.extend(keys[..len].iter().map(|key| key.wrapping_add(batch as u64)));
        people.traits.iter_mut().enumerate().for_each(|(k, column)| column.extend(values(1 + k).iter().copied()));
        scene.harvest.count(scene.shared)?;
        pulse.beat(len)
    }

    /// Changes traits, and logs the event.
    #[inline(always)]
    fn update(&self, scene: &mut Scene, picks: &Picks) {
        let (job, lives) = (scene.shared.job, &mut *scene.lives);
        let Some(block) = scene.block.as_deref_mut() else { return };
        let (updates, label) = (&job.model.rules[self.tag].updates, job.label_of[self.tag]);
        for (at, lane) in picks.iter().enumerate() {
            let place = lives.place[lane] as usize;
            let row = (block.first + place) as u32;
            let mut scribe = Scribe::new(&mut scene.harvest.log, self.effect.trace, lives.time[lane], label, row, None);
            for (k, update) in updates.iter().enumerate() {
                let (field, value) = (TRAITS + update.index, self.once.output(k)[at]);
                let old = std::mem::replace(&mut lives.fields[field][lane], value);
                if old != value {
                    block.traits[update.index].set(place, value);
                    scribe.change(Who::I, row, update.index, old);
                    if scene.rated[field] {
                        (lives.renew[lane], lives.key[lane]) = (ALL, mix(lives.key[lane], 1));
                    }
                }
            }
            scribe.finish();
        }
    }
}

/// The first value that is `bad`. The usual case, none, vectorises.
#[inline(always)]
fn first(values: &[f64], bad: impl Fn(f64) -> bool) -> Option<usize> {
    any(values, &bad).then(|| values.iter().position(|&value| bad(value)))?
}
