//! The observed sums of an interacting population, taken from its state as each time is passed.

use std::sync::Arc;

use super::living::NONE;
use super::plan::Plan;
use super::world::{Adder, Scene};
use crate::engine::control::Pulse;
use crate::engine::observe::Watch;
use crate::error::Result;
use crate::expr::graph::{Node, Var, Who};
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
        let graph = &mut watch.graph.clone();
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

    #[inline(never)]
    pub fn record_before(&mut self, plan: &Plan, people: &People, time: f64, pulse: &mut Pulse) -> Result<()> {
        while self.next < time {
            pulse.beat(self.record(plan, people, self.next)?)?;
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
        self.record_before(plan, people, time.next_up(), pulse)?;
        if stopped && self.times.last() != Some(&time) {
            self.record(plan, people, time)?;
        }
        Ok(())
    }

    /// Returns how much work it was.
    fn record(&mut self, Plan { world, graph, .. }: &Plan, people: &People, time: f64) -> Result<usize> {
        let (census, scene, mut work) = (&world.census, Scene { scheduled: true, ..Scene::new(NONE, time) }, 1);
        let key = |var| {
            let Var::Field(_, field) = var else { return None };
            census.key_nodes.iter().position(|&node| graph.node(node) == Node::Var(Var::Field(Who::I, field)))
        };
        for (number, (weight, adder)) in self.weights.iter_mut().enumerate() {
            let by_class = weight.tape().inputs.iter().all(|&(var, _)| var == Var::Time || key(var).is_some());
            let sum = if by_class && census.counts.len() <= 16 + world.living.len() / 16 {
                let classes = (0..).zip(&census.counts).skip(1).filter(|(_, count)| **count > 0);
                work += census.counts.len();
                classes.fold(0.0, |sum, (class, &count)| {
                    sum + f64::from(count) * weight.at(|var| key(var).map_or(time, |k| census.keys_of(class)[k]))
                })
            } else {
                work += world.living.rows.len() / 16;
                adder.add_up(world, scene, (None, NONE), |_, _| false)
            };
            for j in world.living.slots().take(if sum.is_finite() { 0 } else { usize::MAX }) {
                let mut input = |var| world.read(Scene { j, ..scene }, var);
                if !weight.at(input).is_finite() {
                    let id = people.ids.get(world.living.rows[j as usize] as usize);
                    return Err(self.watch.bad_term(number, id, time, &mut input));
                }
            }
            self.sums.push(sum);
        }
        self.times.push(time);
        self.look_ahead();
        Ok(work)
    }
}
