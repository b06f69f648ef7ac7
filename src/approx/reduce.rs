//! From a model to classes and transitions: how each changes the counts, and its total rate.
//!
//! At whole counts the rates are those of the exact process, so the counts are a Markov chain with
//! these transitions.

use rustc_hash::{FxHashMap, FxHashSet};

use super::TRACE;
use super::branch::Plan;
use super::rates::{Check, Subject};
use super::soften::soften;
use super::terms::{Classes, Scene, Terms};
use crate::engine::control::Pulse;
use crate::error::Result;
use crate::expr::graph::{Graph, Id, Node, ONE, Who, ZERO, reads};
use crate::expr::op::Op;
use crate::model::check::{Checked, Rule};
use crate::model::event::When;

/// After this many rounds of looking for classes, one assumes that every sum can be positive. It may
/// keep a class that stays empty, but spares a round for each link of a long chain of contagion.
const CAREFUL_ROUNDS: usize = 8;

/// One way for a member of a batch to turn out: a newcomer in each of `classes`.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Share {
    pub classes: Vec<usize>,
    pub chance: Id,
}

/// Independent draws of newcomers, whose number or classes are not fixed.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Batch {
    pub size: Id,
    pub shares: Vec<Share>,
}

/// What one transition does to the counts.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Jump {
    pub change: Vec<(usize, i64)>,
    pub batches: Vec<Batch>,
}

impl Jump {
    /// Hands over the parts of the mean change, given the value of each output.
    pub fn mean(&self, value: impl Fn(usize) -> f64, mut add: impl FnMut(usize, f64)) {
        self.change.iter().for_each(|&(class, by)| add(class, by as f64));
        for batch in &self.batches {
            for share in &batch.shares {
                let by = value(batch.size as usize) * value(share.chance as usize);
                share.classes.iter().for_each(|&class| add(class, by));
            }
        }
    }
}

pub struct Network {
    pub graph: Graph,
    pub classes: Classes,
    /// Their sizes and chances are places in `outputs`, not nodes.
    pub jumps: Vec<Jump>,
    pub checks: Vec<Check>,
    /// The rate of each jump, then the guarded value of each check, then the sizes and chances.
    pub outputs: Vec<Id>,
}

impl Network {
    /// The transitions among the classes that can be reached from `classes`.
    pub fn new(model: &Checked, mut classes: Classes, fluid: bool, pulse: &mut Pulse) -> Result<Self> {
        let mut round = 0;
        loop {
            let (known, open) = (classes.len(), round == CAREFUL_ROUNDS);
            let terms = Terms::new(&model.graph, classes, open, pulse);
            let (rates, checks, guarded) = Default::default();
            let mut reducer = Reducer { terms, fluid, rule: 0, branches: 0, rates, checks, guarded };
            reducer.reduce(model)?;
            if !open && reducer.terms.classes.len() == known {
                return Ok(reducer.finish());
            }
            (classes, round) = (reducer.terms.classes, round + 1);
        }
    }

    pub fn reads_time(&self) -> bool {
        self.outputs.iter().any(|&id| self.graph.reads(id, reads::TIME))
    }
}

/// One round: the transitions of every class, with sums over the classes that were known before it.
pub struct Reducer<'a, 'b> {
    pub(super) terms: Terms<'a, 'b>,
    pub(super) branches: usize,
    fluid: bool,
    /// The rule at hand.
    rule: usize,
    /// The order in which each jump was met, and its rate.
    rates: FxHashMap<Jump, (usize, Id)>,
    checks: Vec<Check>,
    guarded: FxHashSet<Id>,
}

fn changes(rule: &Rule, who: Who) -> bool {
    rule.removes[who as usize] || rule.updates.iter().any(|update| update.who == who)
}

fn divides_by_sum(graph: &Graph, root: Id) -> bool {
    let divides = |id: Id| match graph.node(id) {
        Node::Apply(Op::Div, [_, divisor, _]) | Node::Apply(Op::Pow, [divisor, ..]) => graph.reads(divisor, reads::SUM),
        _ => false,
    };
    graph.order(&[root], |id| graph.is_sum(id)).into_iter().any(divides)
}

impl Reducer<'_, '_> {
    /// `value` cut off at 0. It is noted that wherever `amount` is not 0, it must be finite and need no cutting.
    pub(super) fn checked(&mut self, value: Id, amount: Id, (root, subject): (Id, Subject), scene: &Scene) -> Id {
        if self.terms.is_sound(value) {
            return value;
        }
        let guarded = self.terms.guard(amount, value);
        if self.guarded.insert(guarded) {
            self.checks.push(Check { value, guarded, rule: self.rule, root, subject, i: scene.i, j: scene.j });
        }
        self.terms.at_least(value, 0.0)
    }

    fn quantity(&mut self, root: (Id, Subject), amount: Id, scene: &Scene) -> Result<Id> {
        let value = self.terms.formula(root.0, scene)?;
        Ok(self.checked(value, amount, root, scene))
    }

    pub(super) fn add(&mut self, jump: Jump, rate: Id) {
        if !(jump.change.is_empty() && jump.batches.is_empty()) {
            let next = self.rates.len();
            let sum = &mut self.rates.entry(jump).or_insert((next, ZERO)).1;
            *sum = self.terms.binary(Op::Add, *sum, rate);
        }
    }

    /// `part / whole`, which is 0 where the part is.
    fn share(&mut self, part: Id, whole: Id) -> Id {
        let share = self.terms.binary(Op::Div, part, whole);
        self.terms.guard(part, share)
    }

    /// `flow`, which takes from `stock`. In a fluid it fades out with the last trace of the stock.
    fn fading(&mut self, flow: Id, stock: Id) -> Id {
        if !self.fluid {
            return flow;
        }
        let trace = self.terms.graph.constant(TRACE);
        let traces = self.terms.binary(Op::Div, stock, trace);
        let left = self.terms.binary(Op::Tanh, traces, ZERO);
        self.terms.binary(Op::Mul, flow, left)
    }

    fn reduce(&mut self, model: &Checked) -> Result<()> {
        let plans: Vec<_> = model.rules.iter().map(|rule| Plan::new(&model.graph, rule)).collect();
        let mut eligible = Vec::new();
        for (k, rule) in model.rules.iter().enumerate() {
            self.rule = k;
            eligible.push(match rule.timing {
                When::TotalRate(rate) if rule.is_entry() => {
                    let flow = self.quantity((rate, Subject::Rate), ONE, &Scene::default())?;
                    self.happen(&plans[k], &Scene::default(), flow)?;
                    ZERO
                }
                When::TotalRate(_) => (0..self.terms.classes.len()).try_fold(ZERO, |sum, class| {
                    self.eligible(rule, class).map(|count| self.terms.binary(Op::Add, sum, count))
                })?,
                _ => ZERO,
            });
        }
        let mut class = 0;
        while class < self.terms.classes.len() {
            for (k, rule) in model.rules.iter().enumerate().filter(|(_, rule)| !rule.is_entry()) {
                self.rule = k;
                let flow = self.flow(rule, class, eligible[k])?;
                match rule.partner {
                    Some(weight) if !self.terms.is_nil(flow) => self.pair(rule, &plans[k], weight, class, flow)?,
                    _ => self.happen(&plans[k], &Scene { i: Some(class), ..Scene::default() }, flow)?,
                }
            }
            class += 1;
        }
        Ok(())
    }

    /// How many of a class satisfy the condition of a rule.
    fn eligible(&mut self, rule: &Rule, class: usize) -> Result<Id> {
        let (scene, count) = (Scene { i: Some(class), ..Scene::default() }, self.terms.count(class));
        let holds = self.quantity((rule.condition, Subject::Condition), count, &scene)?;
        Ok(self.terms.times(count, holds))
    }

    /// The total rate of a rule in one class. A total rate is shared among all who are `eligible`.
    fn flow(&mut self, rule: &Rule, class: usize, eligible: Id) -> Result<Id> {
        let rate = rule.timing.root();
        if matches!(rule.timing, When::TotalRate(_)) {
            let own = self.eligible(rule, class)?;
            let (total, share) =
                (self.quantity((rate, Subject::Rate), eligible, &Scene::default())?, self.share(own, eligible));
            let flow = self.terms.times(share, total);
            return Ok(if changes(rule, Who::I) { self.fading(flow, eligible) } else { flow });
        }
        let (scene, count) = (Scene { i: Some(class), ..Scene::default() }, self.terms.count(class));
        let mut each = self.quantity((rate, Subject::Rate), count, &scene)?;
        // A rate such as `5 / count()` must stop growing for the flow to fade out as the class empties.
        if self.fluid && changes(rule, Who::I) && divides_by_sum(self.terms.source, rate) {
            let traced = self.terms.formula(rate, &Scene { traced: true, ..scene })?;
            each = self.terms.binary(Op::Min, each, traced);
        }
        Ok(self.terms.times(count, each))
    }

    /// Shares the `flow` of a class among the classes of its partners.
    fn pair(&mut self, rule: &Rule, plan: &Plan, weight: Id, class: usize, flow: Id) -> Result<()> {
        let mut scene = Scene { i: Some(class), ..Scene::default() };
        let row = self.terms.row(weight, scene.i, true)?;
        let total = self.terms.total(&row, &scene, true, true);
        let taken = changes(rule, Who::J);
        let matters = taken || rule.effect().iter().any(|&id| self.terms.source.reads(id, reads::J));
        let (mut parts, mut stock) = (Vec::new(), ZERO);
        for &(partner, each) in row.weights.iter() {
            self.terms.pulse.beat(1)?;
            if matters || !self.terms.is_sound(each) {
                scene.j = Some(partner);
                let count = self.terms.others(partner, &scene);
                let offered = self.terms.guard(flow, count);
                let each = self.checked(each, offered, (weight, Subject::Partner), &scene);
                let willing = self.terms.guard(each, count);
                stock = self.terms.binary(Op::Add, stock, willing);
                parts.push((partner, self.terms.times(count, each)));
            }
        }
        if !matters {
            let flow = self.terms.guard(total, flow);
            return self.happen(plan, &Scene { j: None, ..scene }, flow);
        }
        let flow = if taken { self.fading(flow, stock) } else { flow };
        parts.into_iter().try_for_each(|(partner, part)| {
            let share = self.share(part, total);
            let flow = self.terms.times(flow, share);
            self.happen(plan, &Scene { j: Some(partner), ..scene.clone() }, flow)
        })
    }

    fn finish(self) -> Network {
        let Terms { mut graph, classes, .. } = self.terms;
        let mut listed: Vec<_> = self.rates.into_iter().collect();
        listed.sort_unstable_by_key(|(_, (order, _))| *order);
        let (mut jumps, mut outputs): (Vec<Jump>, Vec<Id>) =
            listed.into_iter().map(|(jump, (_, rate))| (jump, rate)).unzip();
        let first_check = outputs.len();
        outputs.extend(self.checks.iter().map(|check| check.guarded));
        for Batch { size, shares } in jumps.iter_mut().flat_map(|jump| &mut jump.batches) {
            for node in [size].into_iter().chain(shares.iter_mut().map(|share| &mut share.chance)) {
                outputs.push(std::mem::replace(node, outputs.len() as Id));
            }
        }
        if self.fluid {
            outputs = soften(&mut graph, &outputs);
            outputs[first_check..].iter_mut().zip(&self.checks).for_each(|(output, check)| *output = check.guarded);
        }
        Network { graph, classes, jumps, checks: self.checks, outputs }
    }
}
