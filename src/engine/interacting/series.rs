//! The observed sums of an interacting population, taken from its state as each time is passed.

use std::sync::Arc;

use super::living::NONE;
use super::plan::Plan;
use super::world::{Adder, Scene};
use crate::engine::control::Pulse;
use crate::engine::observe::Watch;
use crate::error::Result;
use crate::expr::graph::{Var, Who};
use crate::expr::tape::Evaluator;
use crate::population::people::People;

pub struct Series {
    watch: Arc<Watch>,
    weights: Vec<(Evaluator, Adder)>,
    /// The next time to record.
    pub next: f64,
    times: Vec<f64>,
    sums: Vec<f64>,
}

impl Series {
    pub fn new(watch: &Arc<Watch>) -> Self {
        let graph = &watch.graph;
        let weights =
            watch.sums.iter().map(|&(_, weight)| (Evaluator::new(graph, &[weight]), Adder::new(graph, weight)));
        Self {
            watch: watch.clone(),
            weights: weights.collect(),
            next: f64::INFINITY,
            times: Vec::new(),
            sums: Vec::new(),
        }
    }

    pub fn reset(&mut self) {
        self.take();
        self.look_ahead();
    }

    fn look_ahead(&mut self) {
        self.next = self.watch.times.get(self.times.len()).copied().unwrap_or(f64::INFINITY);
    }

    /// The times recorded, and the sums at each.
    pub fn take(&mut self) -> (Vec<f64>, Vec<f64>) {
        (std::mem::take(&mut self.times), std::mem::take(&mut self.sums))
    }

    /// Records the times before `time`. `holes` are slots of the dead whom the census still holds.
    #[inline(never)]
    pub fn record_before(
        &mut self,
        plan: &Plan,
        (people, holes): (&People, &[u32]),
        time: f64,
        pulse: &mut Pulse,
    ) -> Result<()> {
        while self.next < time {
            pulse.beat(self.record(plan, people, holes, self.next)?)?;
        }
        Ok(())
    }

    /// Records the times up to the last, `time`, which a run that has `stopped` records in any case.
    pub fn finish(
        &mut self,
        plan: &Plan,
        people: &People,
        (time, stopped): (f64, bool),
        pulse: &mut Pulse,
    ) -> Result<()> {
        self.record_before(plan, (people, &[]), time.next_up(), pulse)?;
        if stopped && self.times.last() != Some(&time) {
            self.record(plan, people, &[], time)?;
        }
        Ok(())
    }

    /// Whether every sum follows from the sizes of the classes.
    pub fn goes_by_class(&self, plan: &Plan) -> bool {
        self.weights.iter().all(|weight| goes_by_class(&weight.0, plan))
    }

    /// Returns how much work it was.
    fn record(&mut self, plan: &Plan, people: &People, holes: &[u32], time: f64) -> Result<usize> {
        let (world, census, scene) =
            (&plan.world, &plan.world.census, Scene { scheduled: true, ..Scene::new(NONE, time) });
        let (id, mut work) = (|slot: u32| people.ids.get(world.living.rows[slot as usize] as usize), 1);
        for (number, (weight, adder)) in self.weights.iter_mut().enumerate() {
            let mut sum = 0.0;
            if goes_by_class(weight, plan) {
                work += census.counts.len();
                for (class, &count) in (0..).zip(&census.counts).skip(1) {
                    let count = count - holes.iter().filter(|&&slot| census.class(slot) == class).count() as u32;
                    let mut input = |var| key(plan, var).map_or(time, |k| census.keys_of(class)[k]);
                    let term = if count == 0 { 0.0 } else { weight.at(input) };
                    let mut members = census.classes.members(class).iter().filter(|slot| !holes.contains(slot));
                    if let Some(&slot) = if term.is_finite() { None } else { members.next() } {
                        return Err(self.watch.bad_term(number, id(slot), time, &mut input));
                    }
                    sum += f64::from(count) * term;
                }
            } else {
                work += world.living.rows.len() / 16;
                sum = adder.add_up(world, scene, (None, NONE), |_, _| false);
                for j in world.living.slots().take(if sum.is_finite() { 0 } else { usize::MAX }) {
                    let mut input = |var| world.read(Scene { j, ..scene }, var);
                    if !weight.at(input).is_finite() {
                        return Err(self.watch.bad_term(number, id(j), time, &mut input));
                    }
                }
            }
            self.sums.push(sum);
        }
        self.times.push(time);
        self.look_ahead();
        Ok(work)
    }
}

/// The key of a class that an input of a weight is.
fn key(plan: &Plan, var: Var) -> Option<usize> {
    let Var::Field(_, field) = var else { return None };
    plan.world.census.key_nodes.iter().position(|&node| plan.graph.as_var(node) == Some(Var::Field(Who::I, field)))
}

fn goes_by_class(weight: &Evaluator, plan: &Plan) -> bool {
    let few = plan.world.census.counts.len() <= 16 + plan.world.living.len() / 16;
    few && weight.tape().inputs.iter().all(|&(var, _)| var == Var::Time || key(plan, var).is_some())
}
