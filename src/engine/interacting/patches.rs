//! Moves between many classes, or under the totals of groups: an epidemic by region, say.
//!
//! Candidates come from the pools, as they do one at a time. But a move changes only sizes, totals and bounds, and
//! its individual is looked up later.

use super::census::NOBODY;
use super::course::Course;
use super::flows::{Flow, Flows, MAX_FLOWS, Move};
use super::living::{NONE, prefetch};
use super::moves::{End, needs_look};
use super::plan::Plan;
use super::world::Scene;
use crate::error::Result;
use crate::random::{below, uniform};

impl Course<'_> {
    /// Takes moves until something else is due. Each move that is put off has a flow of its own.
    #[inline(never)]
    pub fn count_patches(&mut self, flows: &mut Flows) -> Result<End> {
        let boundary = self.boundary();
        flows.flows.clear();
        let end = loop {
            let total = self.plan.pools.total();
            if self.upkeep.left <= 0 || !(total < f64::INFINITY) {
                break End::Pause;
            }
            let time = self.time + flows.waits.next() / total;
            if !(time <= boundary) {
                break End::Boundary;
            }
            let flow = self.draw_flow(flows, total);
            if flow.target == NOBODY {
                break End::Other(flow, time);
            }
            let level = if flow.sure == 1.0 { 0.0 } else { uniform(&mut self.rng) };
            let share = if level < flow.sure { 1.0 } else { self.plan.pools.pools[flow.pool].season_share(time) };
            if !(0.0..=1.0).contains(&share) {
                break End::Doubt(flow, time);
            } else if self.series.next < time || flows.flows.len() == MAX_FLOWS {
                self.name_movers(flows);
                flows.flows.clear();
                self.observe_moves(flows, time)?;
                self.pulse.beat(MAX_FLOWS)?;
            }
            (self.time, self.upkeep.left) = (time, self.upkeep.left - 1);
            if !(level < share) {
                self.counts.proposed[flow.rule] += 1;
            } else if self.make_move(flows, flow) {
                break End::Pause;
            }
        };
        self.name_movers(flows);
        Ok(end)
    }

    /// The flow of a candidate.
    #[inline(always)]
    fn draw_flow(&mut self, flows: &mut Flows, total: f64) -> Flow {
        let (Plan { world, pools, ranges, .. }, rng) = (&mut *self.plan, &mut self.rng);
        let (class, term) = pools.pick(uniform(rng) * total, || uniform(rng));
        let (pooled, bound) = (&pools.terms[term], pools.bound(class, term));
        let (rule, pool, season) = (pooled.term.rule, pooled.pool, pools.pools[pooled.pool].season_bound);
        let is_exact = bound.low == bound.high && pooled.term.draws.is_none() && pools.pools[pool].common > 0.0;
        let is_move = is_exact && flows.settings[rule].is_some();
        let target = if is_move { flows.target(&mut world.census, class, rule) } else { NOBODY };
        pools.admit(&world.census, ranges);
        Flow { class, target, term, pool, rule, high: bound.high * season.high, sure: season.low / season.high }
    }

    /// Counts a move at the present time. Returns whether the bounds or `stop` need a look.
    #[inline(always)]
    fn make_move(&mut self, flows: &mut Flows, flow: Flow) -> bool {
        let Plan { world, pools, ranges, stop, .. } = &mut *self.plan;
        let (census, Flow { class, target, .. }) = (&mut world.census, flow);
        let [left, joined] = [class, target].map(|class| census.counts[class as usize]);
        let places = [below(&mut self.rng, left as usize) as u32, joined];
        prefetch(census.classes.members(class), places[0]);
        flows.pending.push(Move { time: self.time, flow: flows.flows.len() as u32, places, slot: 0 });
        flows.flows.push(flow);
        census.set_count(class, left - 1);
        census.set_count(target, joined + 1);
        pools.regroup(census, ranges);
        pools.resize(class, census, ranges);
        pools.resize(target, census, ranges);
        if !std::mem::take(&mut census.changed) {
            return pools.doubtful.is_some();
        }
        self.upkeep.strayed |= !pools.recount(census);
        let scene = Scene::new(NONE, self.time);
        let stops = stop.as_mut().is_some_and(|stop| needs_look(stop.0.at(|var| world.read(scene, var)), self.moot));
        stops || self.upkeep.strayed || pools.doubtful.is_some()
    }
}
