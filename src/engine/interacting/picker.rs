//! Drawing one individual by a weight: a partner, or the one to whom a total rate happens.

use rand::Rng;

use super::living::NONE;
use super::ranges::Ranges;
use super::sums::{Catalogue, Kernel};
use super::world::{FullSums, Scene, World};
use crate::expr::factor::{self, Rules};
use crate::expr::graph::{Graph, Id, Node, Var, Who, ZERO, reads};
use crate::expr::interval::Interval;
use crate::expr::op::Op;
use crate::expr::tape::Evaluator;
use crate::random::{below, uniform};

/// Draws that may be rejected before every weight is looked at instead. Either way gives the same law.
const TRIES: usize = 64;

#[derive(Clone)]
pub struct Picker {
    who: Who,
    pub kernel: Kernel,
    /// The total that counts the roster.
    count: Var,
    /// The weight within the roster, and the whole weight.
    weight: Evaluator,
    whole: Evaluator,
    hulls: Vec<Id>,
    /// Scratch space: each slot with a weight, and the running sum.
    sums: Vec<(u32, f64)>,
}

struct OwnOrNot;

impl Rules for OwnOrNot {
    fn kind(&self, graph: &Graph, id: Id) -> Option<u8> {
        graph.reads_only(id, reads::I_FIELD).then_some(0)
    }
}

impl Picker {
    /// Draws `J` by `weight`.
    pub fn partner(graph: &mut Graph, catalogue: &mut Catalogue, weight: Id) -> Self {
        let kernel = catalogue.kernel(graph, weight);
        Self::new(graph, Who::J, kernel, weight)
    }

    /// Draws `I` uniformly among those who satisfy `condition`.
    pub fn subject(graph: &mut Graph, catalogue: &mut Catalogue, condition: Id) -> Self {
        let mut rest = factor::factors(graph, &OwnOrNot, condition);
        let own = rest.take(|id| graph.reads_only(id, reads::I_FIELD)).join(graph);
        let gate = graph.rename(own, Who::I, Who::J);
        let gate = graph.binary(Op::Lt, ZERO, gate);
        let kernel = Kernel { weight: rest.join(graph), ..catalogue.kernel(graph, gate) };
        Self::new(graph, Who::I, kernel, condition)
    }

    fn new(graph: &Graph, who: Who, kernel: Kernel, whole: Id) -> Self {
        let count = graph.as_var(kernel.count).unwrap_or(Var::Time);
        let (weight, whole) = (Evaluator::new(graph, &[kernel.weight]), Evaluator::new(graph, &[whole]));
        let is_hull = |&id: &Id| matches!(graph.node(id), Node::Apply(Op::Hull, _));
        let hulls = graph.order(&[kernel.weight], |id| graph.is_sum(id)).into_iter().filter(is_hull).collect();
        Self { who, kernel, count, weight, whole, hulls, sums: Vec::new() }
    }

    /// The scene with the individual drawn, if anyone has a weight; or else one where the weight is invalid.
    pub fn pick(
        &mut self,
        world: &World,
        sums: &mut FullSums,
        ranges: &Ranges,
        scene: Scene,
        rng: &mut impl Rng,
    ) -> Result<Option<Scene>, Scene> {
        let members = world.census.roster(self.kernel.roster, world.census.class(scene.i));
        let with = |slot: u32| {
            if self.who == Who::I { Scene { i: slot, j: NONE, ..scene } } else { Scene { j: slot, ..scene } }
        };
        let range = if self.who == Who::I {
            Interval::new(0.0, 1.0)
        } else {
            let mut known = sums.input(world, scene);
            self.weight.over(|var| match var {
                Var::Field(Who::J, _) | Var::Age(Who::J) => ranges.of(var, (scene.time, scene.time)),
                Var::Sum(id) if self.hulls.contains(&id) => Interval::ALL,
                _ => Interval::point(known(var)),
            })
        };
        let sound = !range.nan && range.lo >= 0.0 && range.hi.is_finite() && !world.read(scene, self.count).is_nan();
        if members.is_empty() || sound && range.hi == 0.0 {
            return Ok(None);
        }
        for _ in 0..if sound { TRIES.min(2 * members.len()) } else { 0 } {
            let slot = members[below(rng, members.len())];
            let level = uniform(rng) * range.hi;
            if slot != scene.i {
                let weight = if level < range.lo { range.hi } else { self.weight.at(sums.input(world, with(slot))) };
                if weight.is_nan() {
                    return Err(with(slot));
                } else if level < weight {
                    return Ok(Some(with(slot)));
                }
            }
        }
        self.sums.clear();
        sums.work += 8 * members.len();
        let mut total = 0.0;
        for &slot in members.iter().filter(|&&slot| slot != scene.i) {
            self.whole.run(sums.input(world, with(slot)));
            let weight = self.whole.intensity(0).ok_or(with(slot))?;
            total += weight;
            self.sums.extend((weight > 0.0).then_some((slot, total)));
        }
        let level = uniform(rng) * total;
        Ok(self.sums.iter().find(|sum| level < sum.1).or(self.sums.last()).map(|sum| with(sum.0)))
    }
}
