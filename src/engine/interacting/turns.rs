//! What comes from the agenda: late arrivals, the turns of scheduled events, and `age_max`.

use rand::Rng;

use super::agenda::{Item, What};
use super::course::Course;
use super::living::NONE;
use super::plan::Plan;
use super::world::Scene;
use crate::error::Result;
use crate::expr::column::any;
use crate::expr::graph::BIRTH;

impl Course<'_> {
    /// Fills the agenda afresh.
    pub fn plan_all(&mut self) -> Result<()> {
        self.agenda.clear(self.plan.clocks.len());
        self.await_next();
        self.search();
        let entries =
            self.job.model.rules.iter().enumerate().filter(|(_, rule)| rule.is_entry() && rule.is_scheduled());
        entries.into_iter().try_for_each(|(rule, _)| self.schedule(rule, NONE))?;
        for k in 0..self.plan.scheduled.len() {
            (0..self.plan.world.living.rows.len() as u32)
                .try_for_each(|slot| self.schedule(self.plan.scheduled[k], slot))?;
        }
        (0..self.plan.clocks.len()).try_for_each(|set| self.rewind(set))
    }

    /// Puts the clocks and the scheduled events of one individual on the agenda.
    pub fn plan_for(&mut self, slot: u32) -> Result<()> {
        (0..self.plan.scheduled.len()).try_for_each(|k| self.schedule(self.plan.scheduled[k], slot))?;
        self.wind_all(slot)
    }

    fn schedule(&mut self, rule: usize, slot: u32) -> Result<()> {
        let (job, scene) = (self.job, Scene::new(slot, self.time));
        let due = self.plan.actions[rule].effect.due(&job.model.rules[rule], |var| self.plan.world.read(scene, var));
        let due = due.map_err(|failure| self.fail(rule, scene, failure))?;
        let gone = due == self.turn.0 && rule < self.turn.1 || due == job.span.start && job.gone[rule];
        if self.time <= due && due <= job.span.until && !gone {
            self.agenda.push(due, slot, What::Turn(rule as u16));
        }
        self.pulse.beat(1)
    }

    fn await_next(&mut self) {
        if let Some(&row) = self.awaited.last() {
            self.agenda.push(self.history.people.arrival(row as usize), NONE, What::Arrivals);
        }
    }

    /// Puts those who will soon reach `age_max` on the agenda. Most die before, and never cost a place there.
    fn search(&mut self) {
        let (living, age_max) = (&self.plan.world.living, self.job.span.age_max);
        let before = std::mem::replace(&mut self.searched, f64::NAN);
        if age_max.is_infinite() || living.len() == 0 {
            return;
        }
        self.searched = (self.time + age_max / 6.0).max(self.time.next_up());
        let last = self.searched.min(self.job.span.until);
        let is_due = |birth: f64| (birth + age_max <= last) & !(birth + age_max <= before);
        let (groups, rest) = living.fields[BIRTH].as_chunks::<8>();
        let likely = (0..).step_by(8).zip(groups).filter(|group| any(group.1, is_due));
        for (first, births) in likely.map(|group| (group.0, &group.1[..])).chain([(8 * groups.len() as u32, rest)]) {
            for (slot, &birth) in (first..).zip(births) {
                if is_due(birth) && living.rows[slot as usize] != NONE {
                    self.agenda.push((birth + age_max).max(self.time), slot, What::AgeMax);
                }
            }
        }
        self.agenda.push(self.searched, NONE, What::Search);
    }

    /// Sees to it that a newcomer does not pass `age_max`.
    #[inline(always)]
    pub fn watch_age(&mut self, slot: u32) {
        if self.job.span.age_max.is_finite() {
            let oldest = self.plan.world.living.get(slot, BIRTH) + self.job.span.age_max;
            if self.searched.is_nan() {
                self.search();
            } else if oldest <= self.searched {
                self.agenda.push(oldest.max(self.time), slot, What::AgeMax);
            }
        }
    }

    /// Moves on to the first item of the agenda, and to all that share its turn.
    pub fn take_item(&mut self) -> Result<()> {
        let Some(item) = self.agenda.pop() else { return Ok(()) };
        self.update_movers();
        match item.what {
            What::Clock { .. } if self.agenda.is_current(&item) => {
                self.reach(item.time)?;
                return self.tick(item.slot, item.what);
            }
            _ => (self.time, self.upkeep.left) = (item.time, self.upkeep.left - 1),
        }
        self.observe()?;
        match item.what {
            What::Clock { .. } => {}
            What::Search => self.search(),
            What::Arrivals => {
                while let Some(row) = self.awaited.pop_if(|row| self.history.people.arrival(*row as usize) <= item.time)
                {
                    self.join(row)?;
                }
                self.await_next();
            }
            What::Turn(rule) => self.take_turn(rule.into(), item)?,
            What::AgeMax => {
                self.turn = (item.time, self.job.model.rules.len());
                let mut next = Some(item);
                while let Some(Item { slot, .. }) = next {
                    if self.has_reached_age_max(slot) {
                        self.take_out(slot);
                        self.bury(slot, self.job.age_label);
                    }
                    next = self.agenda.pop_with(&item);
                }
            }
        }
        self.pulse.beat(1)?;
        self.settle()
    }

    /// Whether a slot holds someone of that age; it may have passed to someone else since it was put on the agenda.
    pub fn has_reached_age_max(&self, slot: u32) -> bool {
        let living = &self.plan.world.living;
        living.rows.get(slot as usize).is_some_and(|&row| row != NONE)
            && living.get(slot, BIRTH) + self.job.span.age_max <= self.time
    }

    /// Works out the event for all who are due, and only then applies it.
    fn take_turn(&mut self, rule: usize, first: Item) -> Result<()> {
        let (source, newcomers) = (&self.job.model.rules[rule], self.history.people.len());
        let (mut next, mut scenes) = (Some(first), Vec::new());
        self.turn = (first.time, rule + 1);
        self.values.clear();
        while let Some(item) = next {
            if self.agenda.is_current(&item) {
                let (scene, key) = (Scene { scheduled: true, ..Scene::new(item.slot, item.time) }, self.rng.next_u64());
                self.counts.proposed[rule] += 1;
                let Plan { actions, world, sums, .. } = &mut *self.plan;
                let applies = actions[rule].effect.applies(source, key, sums.input(world, scene));
                self.pulse.beat(1 + std::mem::take(&mut sums.work) / 16)?;
                if applies.map_err(|failure| self.fail(rule, scene, failure))? {
                    self.work_out(rule, scene, key)?;
                    self.job.room.check_memory(self.history.people.len(), 0)?;
                    scenes.push(scene);
                }
            }
            next = self.agenda.pop_with(&first);
        }
        for (k, scene) in scenes.into_iter().enumerate() {
            self.apply(rule, scene, k * source.updates.len())?;
            self.pulse.beat(1)?;
        }
        self.welcome(newcomers)
    }
}
