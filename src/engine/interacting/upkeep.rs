//! Between events: renewing bounds, changing the plan where it does not serve, and freeing memory.
//!
//! Every choice here follows from the past of the run alone, never from what is observed or kept.
//! The clock starts afresh after it, which leaves the law as it is.

use rand::Rng;

use super::census::NOBODY;
use super::course::Course;
use super::living::NONE;
use super::plan::Plan;
use super::pools::LOOSE;
use super::terms::Mode;
use super::world::Scene;
use crate::engine::options::Keep;
use crate::engine::{Job, fault};
use crate::error::Result;

/// How many individuals are looked at to judge a bound.
const SAMPLE: usize = 64;
/// The most candidates between two judgements: far fewer than a clock that stands still is allowed.
const UNJUDGED: u64 = 1 << 17;

/// The records in a piece of the log, just under 4 MB. Pieces are never copied, and each fits where another was freed.
const PIECE: usize = 174_000;

pub struct Upkeep {
    /// The candidates left before the window is renewed.
    pub left: isize,
    /// Whether a trait has left its range, and whether a total has left its bracket.
    pub widened: bool,
    pub strayed: bool,
    /// A rule that must be taken apart the next way.
    demoted: Option<usize>,
    /// How long the last window was, and how many candidates it was given.
    length: f64,
    allowance: isize,
    /// The candidates since the ranges were narrowed.
    unsurveyed: usize,
    /// For each rule, its candidates and its events when its bound was last judged.
    judged: Vec<(u64, u64)>,
}

impl Upkeep {
    pub fn new(job: &Job) -> Self {
        let (length, judged) = (job.span.until - job.span.start, vec![(0, 0); job.model.rules.len()]);
        Self { left: 0, widened: false, strayed: false, demoted: None, length, allowance: 0, unsurveyed: 0, judged }
    }

    /// Whether the bounds may no longer hold.
    #[inline(always)]
    pub fn is_urgent(&self) -> bool {
        self.widened | self.strayed | self.demoted.is_some()
    }
}

impl Course<'_> {
    /// Starts afresh from the living, who fill their slots without a gap.
    pub fn start(&mut self) -> Result<()> {
        let Plan { world, ranges, pools, flows, turnover, .. } = &mut *self.plan;
        ranges.survey(&world.living);
        world.census.clear(world.living.len());
        for first in (0..world.living.len()).step_by(1 << 14) {
            world.census.enroll_all(&world.living, first as u32..world.living.len().min(first + (1 << 14)) as u32);
            self.pulse.beat(world.living.len())?;
        }
        world.census.changed_groups.clear();
        pools.recount(&world.census);
        pools.doubtful = None;
        flows.iter_mut().for_each(|flows| flows.start(self.rng.next_u64()));
        turnover.iter_mut().for_each(|turnover| turnover.prospects.start(self.rng.next_u64()));
        (self.upkeep.widened, self.upkeep.strayed, self.searched) = (false, false, f64::NAN);
        self.open_window(true);
        self.plan_all()
    }

    /// Writes the traits of the living to their rows.
    pub fn write_back(&mut self) {
        self.update_movers();
        if self.plan.updates {
            self.plan.world.living.write_all(&mut self.history.people);
        }
    }

    /// Packs the living into their slots and classes again, under a new plan if `modes` are given.
    fn restart(&mut self, modes: Option<Vec<Mode>>) -> Result<()> {
        self.write_back();
        let rows = self.plan.world.living.rows.iter().copied().filter(|&row| row != NONE).collect();
        self.plan.world.living.reset(&self.history.people, rows);
        if let Some(modes) = modes {
            self.count_rejected();
            let plan = Plan::new(self.job, self.plan.world.living.clone(), modes)?;
            self.first.get_or_insert(std::mem::replace(self.plan, plan));
            self.upkeep.length = self.job.span.until - self.time;
        }
        self.start()
    }

    /// Has a rule taken apart the next way; an error if there is none.
    pub fn demote(&mut self, rule: usize, scene: Scene) -> Result<()> {
        self.upkeep.demoted = Some(rule);
        let unbounded = || self.fail(rule, scene, fault::unbounded(&self.job.model.rules[rule]).into());
        self.plan.modes[rule].next().map(drop).ok_or_else(unbounded)
    }

    #[inline(always)]
    pub fn keep_up(&mut self) -> Result<()> {
        if self.upkeep.is_urgent() || self.upkeep.left <= 0 || self.plan.pools.doubtful.is_some() {
            self.renew()
        } else {
            Ok(())
        }
    }

    #[inline(never)]
    fn renew(&mut self) -> Result<()> {
        if self.upkeep.left <= 0 {
            self.review()?;
        }
        let Plan { world, ranges, assumptions, pools, .. } = &mut *self.plan;
        if std::mem::take(&mut self.upkeep.widened) {
            self.upkeep.strayed = true;
            if !assumptions.hold(ranges) {
                ranges.survey(&world.living);
                if !assumptions.hold(ranges) {
                    self.restart(Some(self.plan.modes.clone()))?;
                    return self.renew();
                }
            }
        }
        if std::mem::take(&mut self.upkeep.strayed) {
            pools.renew(&world.census, ranges, true);
            self.pulse.beat(world.census.counts.len())?;
        }
        while let Some(rule) = self.upkeep.demoted.take().or(self.plan.pools.doubtful.take()) {
            let mut modes = self.plan.modes.clone();
            modes[rule] = modes[rule].next().unwrap_or(Mode::Whole);
            self.restart(Some(modes))?;
        }
        Ok(())
    }

    /// What is done once in a window.
    fn review(&mut self) -> Result<()> {
        let (job, living) = (self.job, self.plan.world.living.len());
        if job.reports {
            self.control.report((self.time - job.span.start) / (job.span.until - job.span.start));
        }
        if self.log.len() > PIECE - PIECE / 20 {
            self.history.log.push(std::mem::replace(&mut self.log, Vec::with_capacity(PIECE)));
        }
        self.check_room(living, self.history.log.iter().map(Vec::len).sum::<usize>() + self.log.len())?;
        if job.keep == Keep::Alive && self.history.people.len() > 2 * (living + self.awaited.len()) + 4096 {
            self.forget_the_dead();
        }
        self.judge();
        let Plan { world, ranges, .. } = &mut *self.plan;
        let held = world.living.rows.len().max(world.census.counts.len());
        self.pulse.beat(world.census.counts.len())?;
        self.upkeep.unsurveyed += self.upkeep.allowance as usize;
        let is_due = self.upkeep.unsurveyed >= 4 * held;
        // Free slots lengthen every pass over the living.
        if held > 4 * living + 1024 || is_due && world.living.rows.len() > living + living / 8 + 32 {
            self.upkeep.unsurveyed = 0;
            return self.restart(None);
        }
        let surveys = is_due && !ranges.tracked.is_empty();
        if surveys {
            ranges.survey(&world.living);
            self.upkeep.unsurveyed = 0;
        }
        self.open_window(surveys);
        Ok(())
    }

    /// Opens a window whose candidates cost about as much as renewing its bounds does, or some more.
    fn open_window(&mut self, mut renews: bool) {
        let (Plan { world, ranges, pools, .. }, upkeep) = (&mut *self.plan, &mut self.upkeep);
        let (wanted, until) = (1024 + world.census.counts.len(), self.job.span.until);
        upkeep.allowance = 4 * wanted as isize;
        upkeep.left = upkeep.allowance;
        upkeep.length = if pools.timed { (2.0 * upkeep.length).min(until - self.time) } else { f64::INFINITY };
        loop {
            let end = if upkeep.length >= until - self.time {
                until
            } else {
                (self.time + upkeep.length).max(self.time.next_up())
            };
            if pools.set_window((self.time, end)) | std::mem::take(&mut renews) {
                pools.renew(&world.census, ranges, true);
            }
            let total = pools.total();
            if !(pools.timed
                && total.is_finite()
                && total * (end - self.time) > 2.0 * wanted as f64
                && end > self.time.next_up())
            {
                return pools.heed_rounding();
            }
            upkeep.length = (wanted as f64 / total).max(upkeep.length / 8.0);
        }
    }

    /// Gives each individual a bound of their own under a rule whose shared bounds waste most candidates.
    fn judge(&mut self) {
        for rule in 0..self.plan.modes.len() {
            let (now, living) =
                ((self.counts.proposed[rule], self.counts.accepted[rule]), self.plan.world.living.len());
            let enough = (2048 + 4 * living as u64).min(UNJUDGED);
            if self.plan.modes[rule] != Mode::Pooled || now.0 - self.upkeep.judged[rule].0 < enough {
                continue;
            }
            let before = std::mem::replace(&mut self.upkeep.judged[rule], now);
            if (now.0 - before.0) as f64 > LOOSE * (now.1 - before.1) as f64 {
                self.update_movers();
                let Plan { world, ranges, pools, .. } = &mut *self.plan;
                let sample = world.living.slots().step_by(living / SAMPLE + 1);
                let rates = sample.map(|slot| pools.compare(rule, world, ranges, Scene::new(slot, self.time)));
                let (shared, own) = rates.fold((0.0, 0.0), |sum, rates| (sum.0 + rates.0, sum.1 + rates.1));
                self.upkeep.demoted = if shared > LOOSE * own { Some(rule) } else { self.upkeep.demoted };
            }
        }
    }

    /// Makes the rate of candidates finite, by ever tighter bounds; an error if a rate is invalid or has none.
    #[cold]
    pub fn mend(&mut self) -> Result<()> {
        self.update_movers();
        let Plan { world, ranges, pools, .. } = &mut *self.plan;
        let mut length = pools.window.1 - self.time;
        // Many classes are costly to renew, so their window shrinks in a few large steps.
        let (steps, shrink) = if world.census.counts.len() > 1024 { (4, 4096.0) } else { (16, 8.0) };
        for attempt in 0..if pools.timed { 2 + steps } else { 2 } {
            if attempt == 1 {
                ranges.survey(&world.living);
            } else if attempt > 1 {
                length /= shrink;
                pools.set_window((self.time, (self.time + length).max(self.time.next_up()).min(self.job.span.until)));
            }
            pools.renew(&world.census, ranges, false);
            self.pulse.beat(64 * world.census.counts.len())?;
            if pools.total().is_finite() {
                self.upkeep.length = length;
                return Ok(());
            }
        }
        let Some((class, term)) = pools.unbounded(&world.census) else { return Ok(()) };
        let (rule, members) = (pools.terms[term].term.rule, world.census.classes.members(class));
        let sample: Vec<u32> = if class == NOBODY { vec![NONE] } else { members.iter().copied().take(8).collect() };
        for &slot in &sample {
            let scene = Scene::new(slot, self.time);
            // A hazard that is infinite at this instant alone is no error once it has a personal clock.
            if self.plan.modes[rule] >= Mode::Personal || self.plain_rate(rule, scene).value(0) != f64::INFINITY {
                self.probe(rule, scene, f64::NAN)?;
            }
        }
        self.demote(rule, Scene::new(sample.first().copied().unwrap_or(NONE), self.time))
    }

    /// Drops the rows of those who have left.
    pub fn forget_the_dead(&mut self) {
        let people = &mut self.history.people;
        let kept: Vec<u32> = (0..people.len() as u32).filter(|&row| people.death[row as usize].is_nan()).collect();
        if kept.len() == people.len() {
            return;
        }
        let mut places = vec![NONE; people.len()];
        (0..).zip(&kept).for_each(|(place, &row)| places[row as usize] = place);
        let rows = self.plan.world.living.rows.iter_mut().chain(&mut self.awaited);
        rows.filter(|row| **row != NONE).for_each(|row| *row = places[*row as usize]);
        let next = people.ids.get(people.len());
        *people = people.take(&kept);
        people.keys.clear();
        people.count_on_from(next);
    }
}
