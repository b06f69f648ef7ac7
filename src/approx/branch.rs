//! The ways in which an effect can turn out, each with its change of the counts and its rate.

use std::collections::BTreeMap;

use rustc_hash::FxHashSet;

use super::rates::Subject;
use super::reduce::{Batch, Jump, Reducer, Share};
use super::terms::{Halt, Scene};
use crate::error::{Result, bail};
use crate::expr::graph::{Graph, Id, Node, ONE, TRAITS, Var, Who, ZERO, reads};
use crate::expr::op::Op;
use crate::model::check::{Rule, Spawn};
use crate::random::Law;

const MAX_BRANCHES: usize = 1_000_000;
/// The most sizes among the batches of one event that share a draw.
const MAX_SIZES: usize = 12;

/// One way for the draws to fall.
struct Branch {
    scene: Scene,
    chance: Id,
    /// The formula of each root; that of a trait is a constant.
    values: Vec<Id>,
}

/// The draws under `roots` that use `key`.
fn draws(graph: &Graph, roots: &[Id], key: Var) -> Vec<Id> {
    let keyed = |id: Id| graph.args(id).last().is_some_and(|&arg| graph.node(arg) == Node::Var(key));
    let mut nodes = graph.order(roots, |id| !graph.reads(id, reads::DRAW));
    nodes.retain(|&id| match graph.node(id) {
        Node::Apply(Op::Draw(Law::Bernoulli, _), _) => keyed(id),
        Node::Apply(Op::Choice(_), [_, level, _]) => keyed(level),
        _ => false,
    });
    nodes
}

/// The roots of one newcomer: its age, then its traits.
fn newcomer(spawn: &Spawn) -> impl Iterator<Item = (Id, Subject)> {
    let traits = spawn.traits.iter().enumerate().map(|(index, &value)| (value, Subject::Trait(index)));
    [(spawn.age, Subject::Age)].into_iter().chain(traits)
}

/// What is worked out once for an event's effect, whoever it happens to.
pub struct Plan<'a> {
    rule: &'a Rule,
    /// The new values of traits, the size of each batch, then the draws that all newcomers share with these.
    once: Vec<(Id, Subject)>,
    /// Whether the batches share a draw, which then has one value for the `k`th newcomer of each.
    tied: bool,
}

impl<'a> Plan<'a> {
    pub fn new(graph: &Graph, rule: &'a Rule) -> Self {
        let mut once: Vec<_> = rule.updates.iter().map(|update| (update.value, Subject::Trait(update.index))).collect();
        once.extend(rule.spawns.iter().map(|spawn| (spawn.count, Subject::Count)));
        let (mut seen, mut tied) = (FxHashSet::default(), false);
        for spawn in &rule.spawns {
            let roots: Vec<Id> = newcomer(spawn).map(|root| root.0).collect();
            once.extend(draws(graph, &roots, Var::EventKey).into_iter().map(|draw| (draw, Subject::Draw)));
            draws(graph, &roots, Var::NewcomerKey).into_iter().for_each(|draw| tied |= !seen.insert(draw));
        }
        Self { rule, once, tied }
    }
}

impl Reducer<'_, '_> {
    /// Settles the draws and the traits among `roots` in every way that has a chance. They occur at the rate `flow`.
    fn branches(&mut self, roots: &[(Id, Subject)], scene: &Scene, flow: Id) -> Result<Vec<Branch>> {
        let (mut done, mut pending) = (Vec::new(), vec![Branch { scene: scene.clone(), chance: ONE, values: vec![] }]);
        while let Some(mut branch) = pending.pop() {
            let Some(&root @ (node, subject)) = roots.get(branch.values.len()) else {
                done.push(branch);
                continue;
            };
            let reached = self.terms.times(flow, branch.chance);
            let fork = match (self.terms.attempt(node, &branch.scene), subject) {
                (Err(Halt::Error(error)), _) => return Err(error),
                (Err(Halt::Fork(fork)), _) => fork,
                (Ok(value), Subject::Trait(index)) if self.terms.graph.value(value).is_none() => {
                    match self.terms.source.values_of_field[TRAITS + index] {
                        Some(2) => self.terms.toss(node, value),
                        values => self.terms.cases(node, value, values.unwrap_or(0)),
                    }
                }
                (Ok(value), _) => {
                    branch.values.push(self.checked(value, reached, root, &branch.scene));
                    let invalid = self.terms.graph.value(value).is_some() && !self.terms.is_sound(value);
                    pending.extend((!invalid).then_some(branch));
                    continue;
                }
            };
            for (value, chance) in fork.options.into_iter().rev() {
                let chance = self.checked(chance, reached, root, &branch.scene);
                if !self.terms.is_nil(chance) {
                    let (mut scene, chance) = (branch.scene.clone(), self.terms.times(branch.chance, chance));
                    scene.settled.push((fork.node, value));
                    pending.push(Branch { scene, chance, values: branch.values.clone() });
                    self.branches += 1;
                }
            }
            if self.branches > MAX_BRANCHES {
                bail!(Limit, "the effects can turn out in more than {MAX_BRANCHES} ways, the limit of ibm.approx");
            }
        }
        Ok(done)
    }

    fn trait_value(&self, formula: Id) -> u32 {
        self.terms.graph.value(formula).unwrap_or(0.0) as u32
    }

    /// Adds the transitions of an event that happens in `scene` at the total rate `flow`.
    pub(super) fn happen(&mut self, plan: &Plan, scene: &Scene, flow: Id) -> Result<()> {
        let rule = plan.rule;
        if self.terms.is_nil(flow) {
            return Ok(());
        }
        for branch in self.branches(&plan.once, scene, flow)? {
            let (rate, mut change) = (self.terms.times(flow, branch.chance), BTreeMap::<usize, i64>::new());
            for (who, class) in [(Who::I, scene.i), (Who::J, scene.j)] {
                let Some(class) = class else { continue };
                *change.entry(class).or_default() -= 1;
                if !rule.removes[who as usize] {
                    let mut traits = self.terms.classes.traits(class).to_vec();
                    let updates = rule.updates.iter().zip(&branch.values).filter(|(update, _)| update.who == who);
                    updates.for_each(|(update, &value)| traits[update.index] = self.trait_value(value));
                    *change.entry(self.terms.classes.place(&traits)?).or_default() += 1;
                }
            }
            let mut batches = Vec::new();
            for (size, spawns) in self.layers(plan, &branch.values[rule.updates.len()..][..rule.spawns.len()])? {
                let arrivals = self.terms.times(rate, size);
                let shares = self.shares(&spawns, &branch.scene, arrivals)?;
                match (self.terms.graph.value(size), &shares[..]) {
                    (Some(size), [only]) => only.classes.iter().for_each(|&class| {
                        let entry = change.entry(class).or_default();
                        *entry = entry.saturating_add(size as i64);
                    }),
                    (_, []) => {}
                    _ => batches.push(Batch { size, shares }),
                }
            }
            self.add(Jump { change: change.into_iter().filter(|entry| entry.1 != 0).collect(), batches }, rate);
        }
        Ok(())
    }

    /// The batches as independent layers: in each, so many times one newcomer of each of these spawns.
    fn layers<'r>(&mut self, plan: &Plan<'r>, sizes: &[Id]) -> Result<Vec<(Id, Vec<&'r Spawn>)>> {
        let sized = || sizes.iter().copied().zip(&plan.rule.spawns);
        let mut layers: Vec<_> = sized().map(|(size, spawn)| (size, vec![spawn])).collect();
        if plan.tied {
            let mut distinct = sizes.to_vec();
            distinct.sort_unstable();
            distinct.dedup();
            if distinct.len() > MAX_SIZES {
                bail!(Limit, "batches of more than {MAX_SIZES} sizes share a draw, the limit of ibm.approx");
            }
            // A layer holds the places that exactly one set of the sizes reach.
            let layer = |set: usize| {
                let (mut low, mut high, mut spawns) = (ZERO, None, Vec::new());
                for (k, &size) in distinct.iter().enumerate() {
                    if set >> k & 1 == 0 {
                        low = self.terms.binary(Op::Max, low, size);
                    } else {
                        high = Some(high.map_or(size, |high| self.terms.binary(Op::Min, high, size)));
                        spawns.extend(sized().filter(|batch| batch.0 == size).map(|batch| batch.1));
                    }
                }
                let width = self.terms.binary(Op::Sub, high.unwrap_or(ZERO), low);
                (self.terms.at_least(width, 0.0), spawns)
            };
            layers = (1..1 << distinct.len()).map(layer).collect();
        }
        layers.retain(|layer| !self.terms.is_nil(layer.0));
        Ok(layers)
    }

    /// The classes that one newcomer of each of `spawns` can have, with their chances.
    fn shares(&mut self, spawns: &[&Spawn], scene: &Scene, arrivals: Id) -> Result<Vec<Share>> {
        let roots: Vec<_> = spawns.iter().flat_map(|spawn| newcomer(spawn)).collect();
        let mut chances = BTreeMap::new();
        for branch in self.branches(&roots, scene, arrivals)? {
            let classes = branch.values.chunks(roots.len() / spawns.len()).map(|values| {
                let traits: Vec<u32> = values[1..].iter().map(|&value| self.trait_value(value)).collect();
                self.terms.classes.place(&traits)
            });
            let sum = chances.entry(classes.collect::<Result<Vec<_>>>()?).or_insert(ZERO);
            *sum = self.terms.binary(Op::Add, *sum, branch.chance);
        }
        Ok(chances.into_iter().map(|(classes, chance)| Share { classes, chance }).collect())
    }
}
