//! Carrying out an event: its effect is worked out from the state before it, and then applied.

use rand::Rng;

use super::course::Course;
use super::living::NONE;
use super::plan::Plan;
use super::world::Scene;
use crate::engine::effect::{Arrival, Scribe};
use crate::engine::fault;
use crate::engine::options::Keep;
use crate::error::{Error, Result, bail, number};
use crate::expr::explain::{Cause, evaluate, explain};
use crate::expr::graph::{TRAITS, Who};
use crate::population::history::Trace;
use crate::population::people::{NO_ID, Newcomer};

impl Course<'_> {
    /// Carries out a random event of `i`, or of nobody, at the present time.
    #[inline(always)]
    pub fn happen(&mut self, rule: usize, i: u32) -> Result<()> {
        let key = self.rng.next_u64();
        self.happen_with(rule, i, key)
    }

    /// The same, with the key of its draws.
    pub fn happen_with(&mut self, rule: usize, i: u32, key: u64) -> Result<()> {
        let (mut scene, action) = (Scene::new(i, self.time), &self.plan.actions[rule]);
        if action.subject.is_some() || action.partner.is_some() {
            let Some(cast) = self.cast(rule, scene)? else { return Ok(()) };
            scene = cast;
        }
        self.observe()?;
        let (source, newcomers) = (&self.job.model.rules[rule], self.history.people.len());
        if source.spawns.is_empty() && source.updates.is_empty() {
            self.counts.accepted[rule] += 1;
        } else {
            self.values.clear();
            self.work_out(rule, scene, key)?;
        }
        self.apply(rule, scene, 0)?;
        self.welcome(newcomers)?;
        self.settle()
    }

    /// Draws `I` for a total rate, and the partner. None if there is nobody to draw.
    fn cast(&mut self, rule: usize, mut scene: Scene) -> Result<Option<Scene>> {
        for who in [Who::I, Who::J] {
            let Plan { actions, world, sums, ranges, .. } = &mut *self.plan;
            let picker = if who == Who::I { &mut actions[rule].subject } else { &mut actions[rule].partner };
            let Some(picker) = picker else { continue };
            let picked = picker.pick(world, sums, ranges, scene, &mut self.rng);
            self.pulse.beat(std::mem::take(&mut sums.work) / 16)?;
            match picked {
                Ok(Some(picked)) => scene = picked,
                Ok(None) => return Ok(None),
                Err(scene) => return Err(self.bad_weight(rule, who, scene)),
            }
        }
        Ok(Some(scene))
    }

    #[cold]
    fn bad_weight(&self, rule: usize, who: Who, scene: Scene) -> Error {
        let (model, world) = (&self.job.model, &self.plan.world);
        let (what, root) = match (model.rules[rule].partner, &model.rules[rule].source.partner) {
            (Some(root), Some(weight)) if who == Who::J => {
                let id = self.history.people.ids.get(world.living.rows[scene.j as usize] as usize);
                (format!("partner= {}, for the J with id {id},", weight.quoted()), root)
            }
            _ => ("where=".into(), model.rules[rule].condition),
        };
        let value = evaluate(&model.graph, &[root], &mut world.plainly(&model.graph, scene))[&root];
        let demand = "a weight must be finite and not negative";
        let error = fault::invalid(model, &what, root, value, demand, &mut world.plainly(&model.graph, scene));
        self.fail(rule, scene, error.into())
    }

    /// Records the state at every time asked for before the present.
    #[inline(always)]
    pub fn observe(&mut self) -> Result<()> {
        if self.series.next < self.time {
            self.series.record_before(self.plan, (&self.history.people, &[]), self.time, &mut self.pulse)?;
        }
        Ok(())
    }

    /// Adds an event's newcomers to the history and its new values to `values`. Nobody changes yet.
    #[inline(always)]
    pub fn work_out(&mut self, rule: usize, scene: Scene, key: u64) -> Result<()> {
        let (job, people) = (self.job, &mut self.history.people);
        let Plan { actions, world, sums, .. } = &mut *self.plan;
        let (source, effect, origin) = (&job.model.rules[rule], &mut actions[rule].effect, job.label_of[rule]);
        let row = world.living.rows.get(scene.i as usize).filter(|_| !source.spawns.is_empty());
        let parent = row.map_or(NO_ID, |&row| people.ids.get(row as usize));
        let held = if job.keep == Keep::Alive { world.living.len() } else { people.len() };
        let make_room = |rows: usize| job.room.check(held.saturating_add(rows), 0);
        let arrive = |Arrival { birth, entry, traits, .. }: Arrival| {
            people.push(&Newcomer { birth, entry, parent, origin, traits })
        };
        let input = sums.input(world, scene);
        match effect.evaluate((&job.model, source), (scene.time, key), &mut self.pulse, input, make_room, arrive) {
            Ok(arrived) => self.counts.accepted[rule] += if source.is_entry() { arrived as u64 } else { 1 },
            Err(failure) => return Err(self.fail(rule, scene, failure)),
        }
        (0..source.updates.len()).for_each(|k| self.values.push(effect.update(k)));
        if sums.work > 0 {
            self.pulse.beat(std::mem::take(&mut sums.work) / 16)?;
        }
        Ok(())
    }

    /// Changes and removes those of an event, whose new values start at `first` of `values`.
    #[inline(always)]
    pub fn apply(&mut self, rule: usize, scene: Scene, first: usize) -> Result<()> {
        let (source, label) = (&self.job.model.rules[rule], self.job.label_of[rule]);
        if !source.updates.is_empty() || self.plan.actions[rule].effect.trace == Trace::Log {
            return self.change(rule, scene, first);
        } else if source.removes[0] {
            self.take_out(scene.i);
            self.bury(scene.i, label);
        }
        Ok(())
    }

    fn change(&mut self, rule: usize, scene: Scene, first: usize) -> Result<()> {
        let (source, label) = (&self.job.model.rules[rule], self.job.label_of[rule]);
        let (slots, mut changed, mut retimed) = ([scene.i, scene.j], [false; 2], [false; 2]);
        for (update, &value) in source.updates.iter().zip(&self.values[first..]) {
            let (who, field) = (update.who as usize, TRAITS + update.index);
            let differs = self.plan.world.living.get(slots[who], field) != value;
            changed[who] |= differs;
            retimed[who] |= differs && self.plan.timing[field];
        }
        (0..2).filter(|&who| changed[who] || source.removes[who]).for_each(|who| self.take_out(slots[who]));
        let (living, trace) = (&mut self.plan.world.living, self.plan.actions[rule].effect.trace);
        let rows = slots.map(|slot| living.rows.get(slot as usize).copied());
        let mut scribe = Scribe::new(&mut self.log, trace, self.time, label, rows[0].unwrap_or(NONE), rows[1]);
        for (update, &value) in source.updates.iter().zip(&self.values[first..]) {
            let slot = slots[update.who as usize] as usize;
            let old = std::mem::replace(&mut living.fields[TRAITS + update.index][slot], value);
            if old != value {
                scribe.change(update.who, living.rows[slot], update.index, old);
            }
        }
        scribe.finish();
        if self.job.keep == Keep::Alive {
            self.log.clear();
        }
        for (who, slot) in slots.into_iter().enumerate() {
            if source.removes[who] {
                self.bury(slot, label);
            } else if changed[who] {
                let before = self.left_class;
                let after = self.put_in(slot);
                if let Some(flows) = &mut self.plan.flows {
                    flows.learn(rule, before, after);
                }
                if retimed[who] {
                    self.agenda.cancel(slot);
                    self.plan_for(slot)?;
                }
            }
        }
        Ok(())
    }

    /// Takes someone out of the census.
    #[inline(always)]
    pub fn take_out(&mut self, slot: u32) {
        let Plan { world, pools, ranges, lease, .. } = &mut *self.plan;
        lease.touch(slot);
        self.left_class = world.census.discharge(&world.living, slot, |moved| lease.touch(moved));
        if lease.open {
            lease.resize(self.left_class, &world.census);
        } else {
            pools.resize(self.left_class, &world.census, ranges);
        }
    }

    /// Puts someone into the census, and returns their class.
    #[inline(always)]
    fn put_in(&mut self, slot: u32) -> u32 {
        let Plan { world, pools, ranges, lease, .. } = &mut *self.plan;
        let class = world.census.classify(&world.living, slot);
        world.census.enroll(&world.living, slot, class);
        self.upkeep.widened |= ranges.admit(&world.living, slot);
        if lease.open {
            lease.resize(class, &world.census);
        } else {
            pools.resize(class, &world.census, ranges);
        }
        class
    }

    /// Ends the life of someone who is out of the census, and frees their slot.
    #[inline(always)]
    pub fn bury(&mut self, slot: u32, cause: u16) {
        self.end_life(slot, cause);
        self.plan.world.living.free.push(slot);
    }

    #[inline(always)]
    pub fn end_life(&mut self, slot: u32, cause: u16) {
        let (living, people) = (&mut self.plan.world.living, &mut self.history.people);
        let row = std::mem::replace(&mut living.rows[slot as usize], NONE);
        (people.death[row as usize], people.cause[row as usize]) = (self.time, cause);
        if self.plan.updates {
            living.write_back(slot, row, people);
        }
        self.agenda.cancel(slot);
    }

    /// Lets in the rows from `first` on.
    #[inline(always)]
    pub fn welcome(&mut self, first: usize) -> Result<()> {
        let rows = first..self.history.people.len();
        if rows.is_empty() {
            return Ok(());
        }
        self.check_room(self.plan.world.living.len() + rows.len(), 0)?;
        rows.into_iter().try_for_each(|row| self.join(row as u32))
    }

    #[inline(always)]
    pub fn join(&mut self, row: u32) -> Result<()> {
        let slot = self.plan.world.living.add(row, |field| self.history.people.field(row as usize, field));
        self.put_in(slot);
        self.watch_age(slot);
        self.pulse.beat(1)?;
        if self.plan.clocks.is_empty() && self.plan.scheduled.is_empty() { Ok(()) } else { self.plan_for(slot) }
    }

    /// Refuses more rows than the run may hold, with `living` alive.
    #[inline(always)]
    pub fn check_room(&self, living: usize, records: usize) -> Result<()> {
        self.job.room.check(if self.job.keep == Keep::Alive { living } else { self.history.people.len() }, records)
    }

    /// Brings all that follows the totals up to date, after an event or a turn.
    #[inline(always)]
    pub fn settle(&mut self) -> Result<()> {
        let Plan { world, pools, ranges, stop, .. } = &mut *self.plan;
        if !world.census.changed_groups.is_empty() {
            pools.regroup(&mut world.census, ranges);
        }
        let changed = std::mem::take(&mut world.census.changed);
        if stop.as_ref().is_some_and(|stop| changed || stop.1) {
            self.test_stop()?;
        }
        if changed {
            self.upkeep.strayed |= !self.plan.pools.recount(&self.plan.world.census);
        }
        if self.plan.clocks.iter().any(|clocks| clocks.common.is_some()) { self.follow_gains() } else { Ok(()) }
    }

    /// Notes whether `stop` holds. It does not while it asks for the mean of nobody.
    pub fn test_stop(&mut self) -> Result<()> {
        let (Plan { stop: Some((stop, _)), world, sums, .. }, Some(root)) = (&mut *self.plan, self.job.model.stop)
        else {
            return Ok(());
        };
        let (model, scene) = (&self.job.model, Scene::new(NONE, self.time));
        let holds = stop.at(sums.input(world, scene));
        self.pulse.beat(std::mem::take(&mut sums.work) / 16)?;
        if holds.is_nan() && !self.moot {
            self.update_movers();
            let input = &mut self.plan.world.plainly(&model.graph, scene);
            if !matches!(explain(&model.graph, &model.sources, root, input), Cause::Nobody(_)) {
                let cause = fault::cause(&model.graph, &model.sources, root, input);
                bail!(Simulation, "stop, at time {}: {cause}", number(self.time));
            }
        }
        (self.stopped, self.moot) = (holds == 1.0, holds.is_nan());
        Ok(())
    }
}
