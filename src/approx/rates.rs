//! The rates of the transitions at given counts, and the errors of those that are invalid.

use std::cell::Cell;

use super::System;
use super::terms::Classes;
use crate::engine::fault;
use crate::error::{Error, Result, error, number};
use crate::expr::explain::evaluate;
use crate::expr::graph::{Graph, Id, Node, Var, Who};
use crate::expr::op::Op;
use crate::expr::tape::Evaluator;
use crate::random::{key_value, mix};

/// What a value is to its event.
#[derive(Clone, Copy)]
pub enum Subject {
    Rate,
    Condition,
    Partner,
    Trait(usize),
    Count,
    Age,
    Draw,
}

/// A value that must be finite and not negative wherever it is used.
pub struct Check {
    pub value: Id,
    /// The value where it is used, and 0 elsewhere.
    pub guarded: Id,
    pub rule: usize,
    /// The node of the model that it comes from.
    pub root: Id,
    pub subject: Subject,
    pub i: Option<usize>,
    pub j: Option<usize>,
}

/// The inputs of a formula.
#[inline(always)]
pub fn at(time: f64, counts: &[f64]) -> impl Fn(Var) -> f64 + Copy {
    move |var| if let Var::Slot(class) = var { counts[class as usize] } else { time }
}

/// An output as a rate, a size or a chance: 0 if it is invalid, which the checks tell.
#[inline(always)]
pub fn usable(value: f64) -> f64 {
    if value > 0.0 && value < f64::INFINITY { value } else { 0.0 }
}

/// The inputs of a node of the model itself, to explain a fault with.
pub struct Witness<'a> {
    pub graph: &'a Graph,
    pub classes: &'a Classes,
    pub counts: &'a [f64],
    pub time: f64,
    pub i: Option<usize>,
    /// After a sum with an invalid term, the class of that term.
    pub j: Cell<Option<usize>>,
}

impl Witness<'_> {
    pub fn input(&self, var: Var) -> f64 {
        match var {
            Var::Field(who, field) => self.classes.field(if who == Who::I { self.i } else { self.j.get() }, field),
            Var::Sum(id) => self.sum(id),
            _ => self.time,
        }
    }

    fn sum(&self, id: Id) -> f64 {
        let Node::Apply(Op::Sum { others, .. }, [weight, ..]) = self.graph.node(id) else { return 0.0 };
        let (partner, mut sum) = (self.j.get(), 0.0);
        for (class, count) in self.counts.iter().enumerate() {
            let count = count - f64::from(others && self.i == Some(class));
            if count > 0.0 {
                self.j.set(Some(class));
                sum += count * evaluate(self.graph, &[weight], &mut |var| self.input(var))[&weight];
                if !sum.is_finite() {
                    return sum;
                }
            }
        }
        self.j.set(partner);
        sum
    }
}

/// One thread's means of working out the rates.
#[derive(Clone)]
pub struct Rates {
    outputs: Evaluator,
    /// The values of the checks, without their guards.
    checked: Evaluator,
}

impl Rates {
    pub fn new(system: &System) -> Self {
        let network = &system.network;
        let checked: Vec<_> = network.checks.iter().map(|check| check.value).collect();
        Self {
            outputs: Evaluator::new(&network.graph, &network.outputs),
            checked: Evaluator::new(&network.graph, &checked),
        }
    }

    /// About what one evaluation costs, in beats of a pulse.
    pub fn cost(&self) -> usize {
        1 + self.outputs.tape().outputs.len() + self.outputs.tape().steps.len() / 8
    }

    /// Evaluates, and checks nothing.
    #[inline]
    pub fn run(&mut self, time: f64, counts: &[f64]) {
        self.outputs.run(at(time, counts));
    }

    /// An output at the last point.
    #[inline(always)]
    pub fn get(&self, output: usize) -> f64 {
        usable(self.outputs.value(output))
    }

    /// Evaluates, and refuses what is invalid. Unless the exact process is known to reach these counts,
    /// a rate that is negative only because a step has overshot counts as 0.
    #[inline]
    pub fn check(&mut self, system: &System, time: f64, counts: &[f64], exact: bool) -> Result<()> {
        self.run(time, counts);
        let jumps = system.network.jumps.len();
        for (k, check) in system.network.checks.iter().enumerate() {
            if self.outputs.intensity(jumps + k).is_none() && (exact || !self.overshot(system, k, time, counts)) {
                return Err(system.fault(check, time, counts));
            }
        }
        if (0..jumps).any(|jump| !self.outputs.value(jump).is_finite()) {
            return Err(explosion(time));
        }
        Ok(())
    }

    /// Whether a check is negative behind a wall that the exact process does not cross, as births at the rate
    /// `1 - n / K` are past `K`: it is not negative at the first counts, and no event that can happen lowers it.
    #[cold]
    fn overshot(&mut self, system: &System, check: usize, time: f64, counts: &[f64]) -> bool {
        let mut value = |counts: &[f64]| {
            self.checked.run(at(time, counts));
            self.checked.value(check)
        };
        let here = value(counts);
        if !here.is_finite() || value(&system.counts) < 0.0 {
            return false;
        }
        // An integrator is right only to a share of the counts.
        let (slack, mut moved) = (1e-8 * counts.iter().sum::<f64>(), counts.to_vec());
        let outputs = &self.outputs;
        let mut possible = system.network.jumps.iter().enumerate().filter(|(k, _)| usable(outputs.value(*k)) > 0.0);
        possible.all(|(_, jump)| {
            moved.copy_from_slice(counts);
            jump.mean(|output| usable(outputs.value(output)), |class, by| moved[class] += by);
            let fall = here - value(&moved);
            !(fall > 1e-6 * -here && -here > slack * fall)
        })
    }
}

#[cold]
pub fn explosion(time: f64) -> Error {
    error!(Limit, "the counts or the rates overflow at time {}: the population explodes", number(time))
}

impl System {
    #[cold]
    fn fault(&self, check: &Check, time: f64, counts: &[f64]) -> Error {
        /// How many sets of draws are tried, to find one that shows the fault of an effect.
        const TRIES: u64 = 4096;
        let (model, classes) = (&*self.model, &self.network.classes);
        let (graph, rule, root) = (&model.graph, &model.rules[check.rule], check.root);
        let what = match check.subject {
            Subject::Rate => fault::timing(rule),
            Subject::Condition => "where=".into(),
            Subject::Partner => "the weight of a partner".into(),
            Subject::Trait(index) => format!("the new value of {:?}", model.traits[index].0),
            Subject::Count => "count".into(),
            Subject::Age => "the age of a newcomer".into(),
            Subject::Draw => "a draw".into(),
        };
        let witness = Witness { graph, classes, counts, time, i: check.i, j: Cell::new(check.j) };
        let tries = if graph.reads(root, crate::expr::graph::reads::DRAW) { TRIES } else { 1 };
        let shown = (0..tries).find_map(|attempt| {
            let scene = &mut |var| match var {
                Var::EventKey | Var::NewcomerKey => key_value(mix(0, attempt)),
                _ => witness.input(var),
            };
            let value = evaluate(graph, &[root], scene)[&root];
            let valid = (0.0..f64::INFINITY).contains(&value);
            (!valid).then(|| fault::invalid(model, &what, root, value, "it must be finite and not negative", scene))
        });
        let who =
            classes.describe(check.i, "for", &model.traits) + &classes.describe(check.j, "with J's", &model.traits);
        let place = format!("event {:?}{who} at time {}", rule.name(), number(time));
        shown.unwrap_or_else(|| error!(Simulation, "{what} is invalid")).within(place)
    }
}
