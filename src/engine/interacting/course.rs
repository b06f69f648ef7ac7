//! One run: the loop over candidates and the agenda, and the test of one candidate.

use rand::SeedableRng;

use super::agenda::Agenda;
use super::census::NOBODY;
use super::living::NONE;
use super::plan::Plan;
use super::series::Series;
use super::upkeep::Upkeep;
use super::world::Scene;
use crate::engine::control::{Control, Pulse, Stall};
use crate::engine::effect::Failure;
use crate::engine::options::Keep;
use crate::engine::{Counts, Job, Outcome, fault};
use crate::error::{Error, Result, error, number};
use crate::expr::graph::Var;
use crate::expr::tape::Evaluator;
use crate::expr::tree::Method;
use crate::population::history::{History, Record};
use crate::random::{LongStream, below, exponential, uniform};

pub struct Course<'a> {
    pub job: &'a Job,
    pub control: &'a Control<'a>,
    pub plan: &'a mut Plan,
    pub first: &'a mut Option<Plan>,
    pub series: &'a mut Series,
    pub history: &'a mut History,
    pub log: Vec<Record>,
    pub rng: LongStream,
    pub pulse: Pulse<'a>,
    pub stall: Stall,
    pub counts: Counts,
    pub time: f64,
    /// The time of the last turn, and how many rules have had theirs then.
    pub turn: (f64, usize),
    pub agenda: Agenda,
    /// The rows that have yet to join, the earliest last.
    pub awaited: Vec<u32>,
    /// Whoever reaches `age_max` by this time is on the agenda; NaN while there is nobody to look for.
    pub searched: f64,
    pub upkeep: Upkeep,
    /// How many candidates to take one at a time before a faster way is tried again.
    pub rest: usize,
    /// By how many candidates the last stretches of moves have outrun the cost of setting them up.
    pub credit: usize,
    /// The new values of the events that are worked out but not yet applied.
    pub values: Vec<f64>,
    /// The class of the last one to be taken out of the census.
    pub left_class: u32,
    pub stopped: bool,
    /// Whether `stop` is known to be a question about nobody.
    pub moot: bool,
}

impl<'a> Course<'a> {
    pub fn new(
        job: &'a Job,
        (plan, first, series): (&'a mut Plan, &'a mut Option<Plan>, &'a mut Series),
        history: &'a mut History,
        awaited: Vec<u32>,
        key: u64,
        control: &'a Control<'a>,
    ) -> Self {
        series.reset();
        Self {
            job,
            control,
            plan,
            first,
            series,
            history,
            log: Vec::new(),
            rng: LongStream::seed_from_u64(key),
            pulse: Pulse::new(control),
            stall: Stall::default(),
            counts: Counts::new(job.model.rules.len()),
            time: job.span.start,
            turn: (job.span.start, 0),
            agenda: Agenda::default(),
            awaited,
            searched: f64::NAN,
            upkeep: Upkeep::new(job),
            rest: 0,
            credit: 0,
            values: Vec::new(),
            left_class: NOBODY,
            stopped: false,
            moot: false,
        }
    }

    /// Runs to the horizon, or until `stop` holds.
    pub fn run(mut self) -> Result<Outcome> {
        let until = self.job.span.until;
        self.check_room(self.plan.world.living.len(), 0)?;
        self.start()?;
        self.test_stop()?;
        while !self.stopped {
            self.keep_up()?;
            if self.advance()? {
                continue;
            }
            let end = self.plan.pools.window.1;
            if self.agenda.next_time() <= end {
                self.take_item()?;
            } else if end < until {
                (self.time, self.upkeep.left) = (end, 0);
            } else {
                (self.time, self.turn) = (until, (until, self.job.model.rules.len()));
                break;
            }
        }
        self.write_back();
        self.series.finish(self.plan, &self.history.people, (self.time, self.stopped), &mut self.pulse)?;
        if self.job.keep == Keep::Alive {
            self.forget_the_dead();
        } else if !self.log.is_empty() {
            self.history.log.push(std::mem::take(&mut self.log));
        }
        self.job.finish(self.history, self.time, if self.turn.0 == self.time { self.turn.1 } else { 0 });
        self.count_rejected();
        let (times, sums) = self.series.take();
        Ok(Outcome { counts: self.counts, times, sums, stopped: self.stopped })
    }

    /// Takes over the candidates that the personal clocks have rejected by themselves.
    pub fn count_rejected(&mut self) {
        let rejected = self.plan.clocks.iter_mut().flat_map(|clocks| clocks.take_rejected());
        rejected.for_each(|(rule, count)| self.counts.proposed[rule] += count);
    }

    /// The time up to which candidates are taken from the present bounds.
    #[inline(always)]
    pub fn boundary(&self) -> f64 {
        let (next, end) = (self.agenda.next_time(), self.plan.pools.window.1);
        if next < end { next } else { end }
    }

    /// Takes some candidates. Returns false if the next one falls past the boundary.
    #[inline(always)]
    fn advance(&mut self) -> Result<bool> {
        let total = self.plan.pools.total();
        if !total.is_finite() {
            return self.mend().map(|()| true);
        } else if total == 0.0 || self.time >= self.boundary() {
            return Ok(false);
        } else if let Some(more) = if self.rest == 0 { self.run_moves()? } else { None } {
            return Ok(more);
        }
        self.update_movers();
        if self.rest > 0 {
            self.rest -= 1;
        } else if self.run_turnover()? {
            return Ok(true);
        } else if let Some(more) = self.run_batch()? {
            return Ok(more);
        } else {
            self.rest = if self.plan.flows.is_some() { 16 } else { 256 };
        }
        let time = self.time + exponential(&mut self.rng) / total;
        if !(time <= self.boundary()) {
            return Ok(false);
        }
        let level = uniform(&mut self.rng) * total;
        let (class, term) = self.plan.pools.pick(level, || uniform(&mut self.rng));
        self.propose(class, term, time).map(|()| true)
    }

    /// Moves the clock on to a candidate.
    #[inline(always)]
    pub fn reach(&mut self, time: f64) -> Result<()> {
        self.stall.check(self.time, time)?;
        self.time = time;
        self.upkeep.left -= 1;
        self.pulse.beat(1)
    }

    /// Notes that `taken` candidates have moved the clock on from `start`.
    pub fn pass(&mut self, start: f64, taken: usize) -> Result<()> {
        (0..if self.time > start { 1 } else { taken }).try_for_each(|_| self.stall.check(start, self.time))?;
        self.pulse.beat(taken)
    }

    /// Draws the rest of a candidate from this class and term, and carries it out if it is accepted.
    #[inline(always)]
    pub fn propose(&mut self, class: u32, term: usize, time: f64) -> Result<()> {
        self.reach(time)?;
        let (pools, members) = (&self.plan.pools, self.plan.world.census.classes.members(class));
        let i = if class == NOBODY { NONE } else { members[below(&mut self.rng, members.len())] };
        if i != NONE {
            self.plan.world.living.prefetch(i, &self.plan.world.census.classes);
        }
        let (pooled, bound) = (&pools.terms[term], pools.bound(class, term));
        let (pool, rule) = (&pools.pools[pooled.pool], pooled.term.rule);
        self.counts.proposed[rule] += 1;
        let level = uniform(&mut self.rng) * (bound.high * pool.season_bound.high);
        let sure = level < bound.low * pool.season_bound.low && pool.common > 0.0 && pooled.term.draws.is_none();
        let mut scene = Scene::new(i, time);
        if let Some(kernel) = pooled.term.draws {
            let roster = self.plan.world.census.roster(kernel.roster, class);
            scene.j = roster[below(&mut self.rng, roster.len())];
        }
        if sure || self.test(class, term, scene, level * pool.common.abs())? {
            self.happen(rule, i)?;
        }
        Ok(())
    }

    /// Whether a term is above `level` in a scene.
    pub fn test(&mut self, class: u32, term: usize, scene: Scene, level: f64) -> Result<bool> {
        let Plan { world, pools, sums, ranges, graph, .. } = &mut *self.plan;
        let high = pools.bound(class, term).high;
        let pooled = &mut pools.terms[term];
        let pool = &mut pools.pools[pooled.pool];
        if scene.i == scene.j && pooled.term.draws.is_some_and(|kernel| kernel.others) {
            return Ok(false);
        }
        let factor = pool.common * pool.season.as_mut().map_or(1.0, |season| season.at(|_| scene.time));
        let quick = pooled.term.adds.and_then(|(sum, count)| {
            let count = world.read(scene, graph.as_var(count)?);
            let unit =
                factor * pooled.local.at(|var| if var == Var::Sum(sum) { count } else { world.read(scene, var) });
            (count > 256.0 && unit > 0.0 && unit.is_finite())
                .then(|| sums.exceeds(world, ranges, scene, sum, level * count / unit))?
        });
        let accepted = match quick {
            Some(accepted) => accepted,
            None => {
                let value = factor * pooled.local.at(sums.input(world, scene));
                let ceiling = high * pool.season_bound.high * pool.common.abs();
                if !(value >= -1e-13 * ceiling && value <= ceiling * (1.0 + 1e-9)) {
                    return self.refuse(term, scene, value).map(|()| false);
                }
                level < value
            }
        };
        self.pulse.beat(std::mem::take(&mut self.plan.sums.work) / 16)?;
        Ok(accepted)
    }

    /// Deals with a term whose `value` is negative, NaN or above its bound.
    #[cold]
    fn refuse(&mut self, term: usize, scene: Scene, value: f64) -> Result<()> {
        let pooled = &self.plan.pools.terms[term];
        let (rule, source) = (pooled.term.rule, &self.job.model.rules[pooled.term.rule]);
        if value < 0.0 && pooled.local.value(0) < 0.0 && pooled.local.intensity(0).is_some() {
            return Ok(());
        }
        let named =
            |pooled: &super::pools::Pooled| pooled.term.draws.is_some_and(|kernel| kernel.method == Method::Random);
        if value < 0.0 && self.plan.pools.terms.iter().any(|pooled| pooled.term.rule == rule && named(pooled)) {
            let error = error!(
                Simulation,
                "{} has a negative term, {}, but method=\"random\" needs a + b * sum(w) with a, b and w not negative; \
                 use method=\"auto\" or method=\"full\"",
                fault::timing(source),
                number(if named(pooled) { pooled.local.value(0).min(0.0 - pooled.local.value(0)) } else { value })
            );
            return Err(self.fail(rule, scene, error.into()));
        }
        let rate = self.probe(rule, scene, value)?;
        // Totals round otherwise than the plain sum does.
        if rate > 0.0 || !(value < 0.0) {
            self.demote(rule, scene)?;
        }
        Ok(())
    }

    /// The whole rate of a rule, worked out plainly from the model.
    pub fn plain_rate(&self, rule: usize, scene: Scene) -> Evaluator {
        let model = &self.job.model;
        let root = model.rules[rule].timing.root();
        let mut rate = Evaluator::new(&model.graph, &[root]);
        rate.run(self.plan.world.plainly(&model.graph, scene));
        rate
    }

    /// That rate; an error if it is no intensity, as a part of it that was `seen` suggests.
    #[cold]
    pub fn probe(&mut self, rule: usize, scene: Scene, seen: f64) -> Result<f64> {
        self.pulse.beat(self.plan.world.living.len())?;
        self.plain_rate(rule, scene).intensity(0).ok_or_else(|| self.bad_rate(rule, scene, seen))
    }

    #[cold]
    pub fn bad_rate(&self, rule: usize, scene: Scene, seen: f64) -> Error {
        let model = &self.job.model;
        let error = fault::bad_rate(model, &model.rules[rule], seen, &mut self.plan.world.plainly(&model.graph, scene));
        self.fail(rule, scene, error.into())
    }

    /// The error of a rule in a scene.
    #[cold]
    pub fn fail(&self, rule: usize, scene: Scene, failure: Failure) -> Error {
        let (model, world) = (&self.job.model, &self.plan.world);
        let id = world.living.rows.get(scene.i as usize).map(|&row| self.history.people.ids.get(row as usize));
        fault::at(&model.rules[rule], id, scene.time, failure.explain(model, world.plainly(&model.graph, scene)))
    }
}
