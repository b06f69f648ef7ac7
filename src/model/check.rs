//! A model with its parameters in place: every name resolved, every type and scope checked.

use std::sync::Arc;

use super::Parts;
use super::event::{Action, Definition, EventKind, When};
use super::memo::Memo;
use crate::error::{Result, bail, error, number, unknown};
use crate::expr::explain::Sources;
use crate::expr::graph::{BIRTH, ENTRY, Graph, Id, ONE, TRAITS, Var, Who, ZERO, reads};
use crate::expr::lower::{Lowerer, Params, Type};
use crate::expr::op::Op;
use crate::expr::tree::{Expr, Kind, Number};
use crate::random::name_key;

/// A new value for a trait.
#[derive(Clone, Copy, Debug)]
pub struct Update {
    pub who: Who,
    /// The trait's position among the traits.
    pub index: usize,
    pub value: Id,
}

/// A batch of newcomers.
#[derive(Clone, Debug)]
pub struct Spawn {
    pub count: Id,
    pub age: Id,
    /// A value for every trait.
    pub traits: Vec<Id>,
}

/// An event in terms of the graph.
#[derive(Clone, Debug)]
pub struct Rule {
    pub source: Definition<Expr>,
    /// What sets the event's random streams apart.
    pub salt: u64,
    /// A rate per individual, and the total rate of an entry, are 0 where `condition` fails.
    pub timing: When<Id>,
    pub condition: Id,
    pub partner: Option<Id>,
    pub updates: Vec<Update>,
    /// Whether `I`, and whether `J`, leaves.
    pub removes: [bool; 2],
    pub spawns: Vec<Spawn>,
}

impl Rule {
    pub fn name(&self) -> &str {
        &self.source.name
    }

    pub fn is_entry(&self) -> bool {
        self.source.kind == EventKind::Entry
    }

    pub fn is_scheduled(&self) -> bool {
        matches!(self.timing, When::At(_))
    }

    /// The nodes of the effect.
    pub fn effect(&self) -> Vec<Id> {
        let spawned =
            self.spawns.iter().flat_map(|spawn| [spawn.count, spawn.age].into_iter().chain(spawn.traits.clone()));
        self.updates.iter().map(|update| update.value).chain(spawned).collect()
    }

    /// Every node of the event.
    pub fn roots(&self) -> Vec<Id> {
        [self.timing.root(), self.condition].into_iter().chain(self.partner).chain(self.effect()).collect()
    }
}

#[derive(Clone, Debug)]
pub struct Checked {
    pub graph: Graph,
    pub sources: Sources,
    pub traits: Vec<(String, Type)>,
    /// The events that are not disabled, in the model's order.
    pub rules: Vec<Rule>,
    /// Infinite where the model has none.
    pub age_max: f64,
    pub stop: Option<Id>,
    /// The parameters that were met, with their defaults.
    pub defaults: Params,
    pub memo: Memo,
}

impl Checked {
    pub fn new(parts: &Parts, params: &Params, disable: &[String], stop: Option<&Expr>) -> Result<Self> {
        let names = || parts.events.iter().map(|event| &event.0.name);
        if let Some(name) = disable.iter().find(|&name| !names().any(|known| known == name)) {
            bail!(Model, "disable: {}", unknown("event", name, names()));
        }
        let traits: Vec<_> = parts.traits.iter().map(|(name, ty)| (name.clone(), ty.ty())).collect();
        let mut lowerer = Lowerer::new(&traits, params)?;
        let mut rules = Vec::new();
        for event in &parts.events {
            lowerer.next_event();
            let rule = lower(&mut lowerer, &traits, &event.0);
            rules.push(rule.map_err(|error| error.within(format_args!("event {:?}", event.0.name)))?);
        }
        rules.retain(|rule| !disable.iter().any(|name| name == rule.name()));
        let stop = stop.map(|expr| {
            let id = lowerer.condition(expr).map_err(|error| error.within("stop"))?;
            if lowerer.graph.reads(id, reads::CLOCK) {
                bail!(
                    Model,
                    "stop {} reads t or an age, but is tested only after events; use until= for a time",
                    expr.quoted()
                );
            }
            lowerer.confine(expr, id, reads::SUM, "stop")
        });
        let stop = stop.transpose()?;
        let Lowerer { graph, sources, defaults, .. } = lowerer;
        let age_max = parts.age_max.unwrap_or(f64::INFINITY);
        Ok(Self { graph, sources, traits, rules, age_max, stop, defaults, memo: Memo::default() })
    }

    /// Every node of every event.
    pub fn roots(&self) -> Vec<Id> {
        self.rules.iter().flat_map(Rule::roots).chain(self.stop).collect()
    }

    /// The model for a run from `start`, in which whoever joins at a whole age is due for that birthday.
    /// Their birth may have been rounded so that the birthday falls just before they join.
    pub fn starting_at(mut self: Arc<Self>, start: f64) -> Arc<Self> {
        let aged = |rule: &Rule| rule.spawns.iter().any(|spawn| spawn.age != ZERO);
        if start.fract() == 0.0 && !self.rules.iter().any(aged) {
            return self;
        }
        for k in 0..self.rules.len() {
            let When::At(time) = self.rules[k].timing else { continue };
            if self.graph.fields(&[time], Who::I).contains(&BIRTH) {
                let Self { graph, rules, .. } = Arc::make_mut(&mut self);
                let [birth, entry] = [BIRTH, ENTRY].map(|field| graph.field(Who::I, field));
                let [start, epsilon] = [start, f64::EPSILON].map(|x| graph.constant(x));
                let (joined, size) = (graph.binary(Op::Max, entry, start), graph.unary(Op::Abs, birth));
                let (missed, rounding) = (graph.binary(Op::Sub, joined, time), graph.binary(Op::Mul, size, epsilon));
                let (close, later) = (graph.binary(Op::Le, missed, rounding), graph.binary(Op::Max, time, joined));
                rules[k].timing = When::At(graph.select(close, later, time));
            }
        }
        self
    }

    /// Whether lives depend on each other, so that they need one clock.
    pub fn interacts(&self) -> bool {
        let picks =
            |rule: &Rule| rule.partner.is_some() || matches!(rule.timing, When::TotalRate(_)) && !rule.is_entry();
        self.stop.is_some()
            || self.rules.iter().any(picks)
            || self.roots().iter().any(|&id| self.graph.reads(id, reads::SUM))
    }
}

fn lower(lowerer: &mut Lowerer, traits: &[(String, Type)], event: &Definition<Expr>) -> Result<Rule> {
    let entry = event.kind == EventKind::Entry;
    let subject = if entry { 0 } else { reads::I };
    let world = reads::TIME | reads::SUM;
    let scheduled = matches!(event.timing, When::At(_));
    if event.partner.is_some() && (scheduled || entry) {
        bail!(Model, "partner= does not go with {}", if entry { "an entry, which has no I" } else { "at=" });
    }
    let condition = event.condition.as_ref().map_or(Ok(ONE), |expr| {
        let id = lowerer.condition(expr).map_err(|error| error.within("where="))?;
        lowerer.confine(expr, id, subject | world | if scheduled { reads::DRAW } else { 0 }, "where=")
    })?;
    let mut quantity = |expr: &Expr, allowed: u16, place: &str| {
        let (id, _) = lowerer.number(expr)?;
        lowerer.confine(expr, id, allowed, place)
    };
    let partner =
        event.partner.as_ref().map(|weight| quantity(weight, reads::I | reads::J | world, "partner=")).transpose()?;
    let mut timing = match &event.timing {
        When::Rate(_) if entry => bail!(Model, "an entry happens to nobody, so give it total_rate= or at="),
        When::Rate(rate) => When::Rate(quantity(rate, subject | world, "the rate")?),
        When::TotalRate(rate) => When::TotalRate(quantity(rate, world, "total_rate=")?),
        When::At(time) => When::At(quantity(time, subject & reads::I_FIELD, "at=").map_err(|error| {
            let advice = "For a delay, store its end in a float trait, as in set={'due': t + delay}, and give at=I.due";
            error!(Model, "{error}; at= is a time, such as 10 or I.birth + 65. {advice}")
        })?),
    };
    let gated = entry || matches!(timing, When::Rate(_));
    match (&mut timing, event.bound.map(|bound| bound.0)) {
        (When::At(_), Some(_)) => bail!(Model, "bound= is for a rate, and does not go with at="),
        (_, Some(bound)) if !(bound >= 0.0 && bound.is_finite()) => {
            bail!(Model, "bound= must be finite and not negative, but is {}", number(bound))
        }
        (When::Rate(rate) | When::TotalRate(rate), bound) => {
            if let Some(bound) = bound.map(|bound| lowerer.graph.constant(bound)) {
                *rate = lowerer.graph.binary(Op::Capped, *rate, bound);
            }
            if gated && event.condition.is_some() {
                *rate = lowerer.graph.select(condition, *rate, ZERO);
            }
        }
        _ => {}
    }
    let (source, salt) = (event.clone(), name_key(&event.name));
    let mut rule =
        Rule { source, salt, timing, condition, partner, updates: vec![], removes: [false; 2], spawns: vec![] };
    let allowed = subject | world | reads::DRAW | if partner.is_some() { reads::J } else { 0 };
    Effect { lowerer, traits, allowed }.lower(&mut rule, event)?;
    Ok(rule)
}

struct Effect<'a, 'b> {
    lowerer: &'a mut Lowerer<'b>,
    traits: &'a [(String, Type)],
    allowed: u16,
}

impl Effect<'_, '_> {
    fn value(&mut self, expr: &Expr, ty: &Type, place: &str) -> Result<Id> {
        let scalar = self.lowerer.scalar(expr).map_err(|error| error.within(place))?;
        let advice = match (expr.kind(), expr.args(), ty) {
            (Kind::Choice, [_], Type::Category(_)) => ", as in random.choice(weights, labels)",
            (Kind::Float(_) | Kind::Param(_), _, &Type::BOOL) => ", or random.bernoulli(p) for a chance",
            _ => "",
        };
        let converted = self.lowerer.convert(&scalar, ty);
        let id = converted.map_err(|error| error!(Model, "{place} = {}: {error}{advice}", expr.quoted()))?;
        self.lowerer.confine(expr, id, self.allowed, &format!("{place} ="))
    }

    fn assignment(&mut self, (name, expr): &(String, Expr)) -> Result<(usize, Id)> {
        let index = self.lowerer.find_trait(name, &[])?;
        Ok((index, self.value(expr, &self.traits[index].1, &format!("the trait {name:?}"))?))
    }

    fn lower(&mut self, rule: &mut Rule, event: &Definition<Expr>) -> Result<()> {
        let who = |partner: bool| match partner {
            _ if event.kind == EventKind::Entry => bail!(Model, "an entry has nobody to change or remove"),
            true if event.partner.is_none() => bail!(Model, "J is changed or removed, but the event has no partner="),
            true => Ok(Who::J),
            false => Ok(Who::I),
        };
        // What happens once is lowered first, so that a draw shared with the newcomers is made once.
        for action in &event.actions {
            match action {
                Action::Remove { partner } => rule.removes[who(*partner)? as usize] = true,
                Action::Update { partner, set } => {
                    for pair in set {
                        let (who, (index, value)) = (who(*partner)?, self.assignment(pair)?);
                        if rule.updates.iter().any(|update| (update.who, update.index) == (who, index)) {
                            bail!(Model, "the trait {:?} of {who:?} is set twice", pair.0);
                        }
                        rule.updates.push(Update { who, index, value });
                    }
                }
                Action::Spawn { count, .. } => {
                    let count = self.value(count, &Type::Number(Number::Int), "count")?;
                    if let Some(count) = self.lowerer.graph.value(count).filter(|&count| count < 0.0) {
                        bail!(Model, "count must not be negative, but is {count}");
                    }
                    rule.spawns.push(Spawn { count, age: ZERO, traits: Vec::new() });
                }
            }
        }
        self.lowerer.key = Var::NewcomerKey;
        let newcomers = event.actions.iter().filter_map(|action| match action {
            Action::Spawn { traits, age, .. } => Some((traits, age)),
            _ => None,
        });
        for (spawn, (given, age)) in rule.spawns.iter_mut().zip(newcomers) {
            spawn.age = self.value(age, &Type::FLOAT, "age")?;
            let mut values = vec![None; self.traits.len()];
            for pair in given {
                let (index, value) = self.assignment(pair)?;
                if values[index].replace(value).is_some() {
                    bail!(Model, "the trait {:?} of the newcomers is set twice", pair.0);
                }
            }
            for (index, value) in values.into_iter().enumerate() {
                if value.is_none() && event.kind == EventKind::Entry {
                    bail!(Model, "an entry must give every trait, but traits= lacks {:?}", self.traits[index].0);
                }
                spawn.traits.push(value.unwrap_or_else(|| self.lowerer.graph.field(Who::I, TRAITS + index)));
            }
        }
        Ok(())
    }
}
