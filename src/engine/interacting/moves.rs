//! Compartments: Gillespie's direct method on the sizes of a few classes.
//!
//! An event that only sets traits to constants, at a rate that is the same throughout a class, is a
//! move. Its individual is drawn as a position in the class, and looked up later with many others,
//! which overlaps the waits for memory. Any other candidate is left to the general path.

use super::census::NOBODY;
use super::course::Course;
use super::plan::Plan;
use super::sums::Catalogue;
use crate::engine::effect::Scribe;
use crate::engine::options::Keep;
use crate::error::Result;
use crate::expr::graph::{Id, TRAITS, Var, Who};
use crate::model::check::{Checked, Rule};
use crate::model::event::When;
use crate::population::history::Trace;
use crate::random::{below, exponential, uniform};

const MAX_CLASSES: usize = 64;
const MAX_FLOWS: usize = 32;
/// How many moves are put off at most.
const PUT_OFF: usize = 256;

/// The candidates of one class and term.
#[derive(Clone, Copy, Default)]
struct Flow {
    class: u32,
    /// Where it leads, if it is a move and that is known; otherwise `NOBODY`.
    target: u32,
    term: usize,
    pool: usize,
    rule: usize,
    /// The bound on season and local factor together.
    high: f64,
    /// The share of its candidates that need no look at the season.
    sure: f64,
}

struct Move {
    time: f64,
    position: u32,
    flow: u32,
}

pub struct Moves {
    /// For each rule that can be a move: each trait that it sets, and to what.
    settings: Vec<Option<Vec<(usize, f64)>>>,
    /// By class and rule, where a move has been seen to lead.
    targets: Vec<u32>,
    flows: Vec<Flow>,
    /// The sizes of the classes and the totals, ahead of the census.
    counts: [f64; MAX_CLASSES],
    totals: Vec<f64>,
    pending: Vec<Move>,
}

impl Moves {
    /// None where no rule can be a move.
    pub fn new(model: &Checked, plan: &Plan, catalogue: &Catalogue) -> Option<Box<Self>> {
        let gates: Vec<Id> = catalogue.rosters.iter().map(|roster| roster.weight).collect();
        let followed = [&plan.graph.fields(&gates, Who::I)[..], &plan.ranges.tracked].concat();
        let settings = |rule: &Rule| {
            let plain =
                rule.spawns.is_empty() && rule.partner.is_none() && !rule.removes[0] && !rule.updates.is_empty();
            let settings = rule.updates.iter().map(|update| {
                let free = !plan.timing[TRAITS + update.index] && !followed.contains(&(TRAITS + update.index));
                model
                    .graph
                    .value(update.value)
                    .filter(|value| free && !value.is_nan())
                    .map(|value| (update.index, value))
            });
            settings.collect::<Option<Vec<_>>>().filter(|_| plain && matches!(rule.timing, When::Rate(_)))
        };
        let (settings, census): (Vec<_>, _) = (model.rules.iter().map(settings).collect(), &plan.world.census);
        let counted = census.goes_by_class() && !census.is_grouped() && !plan.pools.has_brackets();
        let unread =
            plan.clocks.iter().all(|clocks| clocks.common.is_none()) && plan.stop.as_ref().is_none_or(|stop| !stop.1);
        (counted && unread && settings.iter().any(Option::is_some)).then(|| {
            let (targets, totals) = (vec![NOBODY; MAX_CLASSES * settings.len()], vec![0.0; catalogue.totals.len()]);
            Box::new(Self {
                settings,
                targets,
                flows: Vec::new(),
                counts: [0.0; MAX_CLASSES],
                totals,
                pending: Vec::new(),
            })
        })
    }

    /// Forgets the classes.
    pub fn forget(&mut self) {
        self.targets.fill(NOBODY);
        self.pending.clear();
    }

    /// Notes where a rule has taken someone.
    #[inline]
    pub fn learn(&mut self, rule: usize, from: u32, to: u32) {
        if (from.max(to) as usize) < MAX_CLASSES && self.settings[rule].is_some() {
            self.targets[from as usize * self.settings.len() + rule] = to;
        }
    }

    /// Lists the flows and copies the counts. Returns whether there are few, and moves among them.
    fn lay_out(&mut self, Plan { world, pools, .. }: &Plan) -> bool {
        let census = &world.census;
        self.flows.clear();
        for (class, &count) in (0..).zip(&census.counts) {
            // Ints add up exactly, so these totals are those of the census.
            if !census.weights(class).iter().all(|weight| weight.abs() < 1e6 && *weight == f64::from(*weight as i32)) {
                return false;
            }
            self.counts[class as usize] = count.into();
            for (term, pooled) in pools.terms.iter().enumerate() {
                let (bound, season) = (pools.bound(class, term), pools.pools[pooled.pool].season_bound);
                if bound.high != 0.0 {
                    let (rule, exact) = (pooled.term.rule, bound.low == bound.high && pooled.term.draws.is_none());
                    let target = if exact { self.targets[class as usize * self.settings.len() + rule] } else { NOBODY };
                    let (high, sure) = (bound.high * season.high, season.low / season.high);
                    self.flows.push(Flow { class, target, term, pool: pooled.pool, rule, high, sure });
                }
            }
        }
        (0..).zip(&mut self.totals).for_each(|(number, total)| *total = census.total(number, NOBODY));
        self.flows.len() <= MAX_FLOWS && self.flows.iter().any(|flow| flow.target != NOBODY)
    }
}

/// Why a stretch of moves has ended.
enum End {
    Boundary,
    /// The rate of candidates is not finite, or it is time for upkeep or for a look at `stop`.
    Pause,
    /// A candidate that is no move, with its flow and time.
    Other(Flow, f64),
    /// A candidate whose season is invalid.
    Doubt(Flow, f64),
}

impl Course<'_> {
    /// Takes a stretch of candidates, as [`Course::advance`] does one; none if that would not pay now.
    pub fn run_moves(&mut self) -> Result<Option<bool>> {
        let few = self.plan.world.census.counts.len() <= MAX_CLASSES;
        let Some(mut moves) = self.plan.moves.take_if(|_| few) else { return Ok(None) };
        let before = self.upkeep.left;
        let end = moves.lay_out(self.plan).then(|| self.count_moves(&mut moves));
        self.name_movers(&mut moves);
        self.plan.moves = Some(moves);
        let Some(end) = end.transpose()? else { return Ok(None) };
        let Plan { world, pools, ranges, .. } = &mut *self.plan;
        (1..world.census.counts.len() as u32).for_each(|class| pools.resize(class, &world.census, ranges));
        world.census.changed = true;
        self.settle()?;
        self.pulse.beat((before - self.upkeep.left) as usize)?;
        self.rest = if before - self.upkeep.left < 4 { 32 } else { 0 };
        match end {
            End::Other(flow, time) => self.propose(flow.class, flow.term, time)?,
            End::Doubt(flow, time) => {
                self.reach(time)?;
                let i = self.plan.world.census.classes.members(flow.class)[0];
                self.test(flow.class, flow.term, (i, 0), f64::INFINITY)?;
            }
            _ => {}
        }
        Ok(Some(!matches!(end, End::Boundary)))
    }

    fn count_moves(&mut self, moves: &mut Moves) -> Result<End> {
        let (boundary, mut ends) = (self.boundary(), [0.0; MAX_FLOWS]);
        while self.upkeep.left > 0 {
            let (pools, mut total, mut valid) = (&self.plan.pools.pools, 0.0, true);
            for (flow, end) in moves.flows.iter().zip(&mut ends) {
                let common = pools[flow.pool].common;
                total += moves.counts[flow.class as usize % MAX_CLASSES] * flow.high * common;
                (*end, valid) = (total, valid & (common >= 0.0));
            }
            if !(valid && total < f64::INFINITY) {
                break;
            }
            let time = self.time + exponential(&mut self.rng) / total;
            if !(time <= boundary) {
                return Ok(End::Boundary);
            }
            let level = uniform(&mut self.rng) * total;
            let number = ends[..moves.flows.len()].iter().map(|&end| usize::from(end <= level)).sum::<usize>();
            let Some(&flow) = moves.flows.get(number) else { break };
            if flow.target == NOBODY {
                return Ok(End::Other(flow, time));
            }
            let mut accepted = true;
            let pool = &mut self.plan.pools.pools[flow.pool];
            if let Some(season) = &mut pool.season {
                let level = uniform(&mut self.rng);
                if !(level < flow.sure) {
                    let share = season.at(|_| time) / pool.season_bound.high;
                    if !(0.0..=1.0).contains(&share) {
                        return Ok(End::Doubt(flow, time));
                    }
                    accepted = level < share;
                }
            }
            self.stall.check(self.time, time)?;
            (self.time, self.upkeep.left) = (time, self.upkeep.left - 1);
            self.counts.proposed[flow.rule] += 1;
            if !accepted {
                continue;
            }
            if self.series.next < time || moves.pending.len() == PUT_OFF {
                self.name_movers(moves);
                self.observe()?;
            }
            let count = &mut moves.counts[flow.class as usize % MAX_CLASSES];
            let position = below(&mut self.rng, *count as i64 as usize) as u32;
            *count -= 1.0;
            moves.counts[flow.target as usize % MAX_CLASSES] += 1.0;
            moves.pending.push(Move { time, position, flow: number as u32 });
            let Plan { world, pools, stop, .. } = &mut *self.plan;
            let weights = world.census.weights(flow.class).iter().zip(world.census.weights(flow.target));
            moves.totals.iter_mut().zip(weights).for_each(|(total, (old, new))| *total += new - old);
            let total = |var| if let Var::Total(total) = var { moves.totals[total as usize] } else { 0.0 };
            pools.set_commons(total);
            if let Some((stop, _)) = stop {
                let holds = stop.at(total);
                if holds == 1.0 || holds.is_nan() != self.moot {
                    break;
                }
            }
        }
        Ok(End::Pause)
    }

    /// Applies the moves that were put off.
    #[inline(never)]
    fn name_movers(&mut self, moves: &mut Moves) {
        if moves.pending.is_empty() {
            return;
        }
        let (living, census) = (&mut self.plan.world.living, &mut self.plan.world.census);
        let mut slots = [0; PUT_OFF];
        for (slot, step) in slots.iter_mut().zip(&moves.pending) {
            let flow = &moves.flows[step.flow as usize];
            *slot = census.classes.take(flow.class, step.position).0;
            census.classes.insert(*slot, flow.target);
        }
        for (&slot, step) in slots.iter().zip(&moves.pending) {
            let rule = moves.flows[step.flow as usize].rule;
            let settings = moves.settings[rule].as_deref().unwrap_or_default();
            self.counts.accepted[rule] += 1;
            if self.job.keep == Keep::Alive {
                settings.iter().for_each(|&(index, value)| living.fields[TRAITS + index][slot as usize] = value);
                continue;
            }
            let row = living.rows[slot as usize];
            let mut scribe = Scribe::new(&mut self.log, Trace::Log, step.time, self.job.label_of[rule], row, None);
            for &(index, value) in settings {
                let old = std::mem::replace(&mut living.fields[TRAITS + index][slot as usize], value);
                if old != value {
                    scribe.change(Who::I, row, index, old);
                }
            }
            scribe.finish();
        }
        moves.pending.clear();
        (1..census.counts.len() as u32).for_each(|class| census.set_count(class, moves.counts[class as usize] as u32));
    }
}
