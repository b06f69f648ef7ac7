//! What an event does, and when a scheduled one is due. Both engines use these.

use super::control::Pulse;
use super::fault;
use crate::error::{Error, Result, error, number};
use crate::expr::graph::{Id, ONE, Var, Who};
use crate::expr::tape::Evaluator;
use crate::math;
use crate::model::check::{Checked, Rule};
use crate::model::event::{EventKind, When};
use crate::population::history::{Label, Record, Trace};
use crate::random::{key_value, mix};

/// A value that an effect may not have.
pub struct Flaw {
    what: String,
    root: Id,
    value: f64,
    rule: String,
    /// The keys of the event and of the newcomer.
    keys: [u64; 2],
}

/// Why an effect could not be worked out.
pub enum Failure {
    Flaw(Box<Flaw>),
    Error(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

impl Failure {
    #[cold]
    fn flaw(what: &str, root: Id, value: f64, rule: &str, keys: [u64; 2]) -> Self {
        Self::Flaw(Box::new(Flaw { what: what.into(), root, value, rule: rule.into(), keys }))
    }

    /// The error, explained from the inputs that the effect had.
    #[cold]
    pub fn explain(self, model: &Checked, mut scene: impl FnMut(Var) -> f64) -> Error {
        match self {
            Self::Error(error) => error,
            Self::Flaw(flaw) => {
                let scene = &mut |var| keyed(flaw.keys, var, &mut scene);
                fault::invalid(model, &flaw.what, flaw.root, flaw.value, &flaw.rule, scene)
            }
        }
    }
}

#[inline(always)]
fn keyed(keys: [u64; 2], var: Var, input: &mut impl FnMut(Var) -> f64) -> f64 {
    match var {
        Var::EventKey => key_value(keys[0]),
        Var::NewcomerKey => key_value(keys[1]),
        _ => input(var),
    }
}

/// One newcomer of an event.
pub struct Arrival<'a> {
    pub birth: f64,
    /// NaN for a newborn.
    pub entry: f64,
    pub traits: &'a [f64],
}

#[derive(Clone)]
pub struct Effect {
    /// The new values of traits, then the size of each batch.
    pub once: Evaluator,
    /// For each batch: the age, then the traits.
    pub batches: Vec<Evaluator>,
    traits: Vec<f64>,
    /// For a scheduled event: its time, and its condition.
    pub schedule: Option<(Evaluator, Evaluator)>,
    pub trace: Trace,
}

impl Effect {
    /// `compile` turns nodes of the model's graph into an evaluator.
    pub fn new(model: &Checked, rule: &Rule, mut compile: impl FnMut(&[Id]) -> Evaluator) -> Self {
        let values = rule.updates.iter().map(|update| update.value);
        let once = compile(&values.chain(rule.spawns.iter().map(|spawn| spawn.count)).collect::<Vec<_>>());
        let batches = rule.spawns.iter().map(|spawn| compile(&[&[spawn.age], &spawn.traits[..]].concat())).collect();
        let schedule =
            if let When::At(time) = rule.timing { Some((compile(&[time]), compile(&[rule.condition]))) } else { None };
        let trace = match (&rule.spawns[..], rule.removes) {
            _ if rule.is_entry() => Trace::Entries,
            _ if rule.partner.is_some() => Trace::Log,
            (_, [true, _]) => Trace::Deaths,
            ([only], _) if only.count == ONE => Trace::Births,
            _ => Trace::Log,
        };
        Self { once, batches, traits: vec![0.0; model.traits.len()], schedule, trace }
    }

    /// The event as a history knows it. `position` is its place in the model.
    pub fn label(&self, rule: &Rule, position: usize) -> Label {
        let turn = if rule.is_scheduled() { 1 + position as u16 } else { 0 };
        Label { name: Some(rule.name().into()), out: rule.source.kind == EventKind::Exit, trace: self.trace, turn }
    }

    /// The time at which a scheduled event is due, which may be past; infinite for any other.
    #[inline]
    pub fn due(&mut self, rule: &Rule, input: impl FnMut(Var) -> f64) -> std::result::Result<f64, Failure> {
        let (Some((time, _)), When::At(root)) = (&mut self.schedule, rule.timing) else { return Ok(f64::INFINITY) };
        let time = time.at(input);
        if time.is_nan() { Err(Failure::flaw(&fault::timing(rule), root, time, "", [0; 2])) } else { Ok(time) }
    }

    /// Whether the condition of a scheduled event holds.
    #[inline]
    pub fn applies(
        &mut self,
        rule: &Rule,
        key: u64,
        mut input: impl FnMut(Var) -> f64,
    ) -> std::result::Result<bool, Failure> {
        let holds =
            self.schedule.as_mut().map_or(1.0, |(_, condition)| condition.at(|var| keyed([key; 2], var, &mut input)));
        if holds.is_nan() {
            Err(Failure::flaw("where=", rule.condition, holds, "", [key; 2]))
        } else {
            Ok(holds == 1.0)
        }
    }

    /// Works out the event from the state before it, and hands each newcomer to `arrive`.
    /// `make_room` is asked before any batch of more than one. Returns how many newcomers there were.
    #[inline(always)]
    pub fn evaluate(
        &mut self,
        (model, rule): (&Checked, &Rule),
        (time, key): (f64, u64),
        pulse: &mut Pulse,
        mut input: impl FnMut(Var) -> f64,
        make_room: impl Fn(usize) -> Result<()>,
        mut arrive: impl FnMut(Arrival),
    ) -> std::result::Result<usize, Failure> {
        let named = |index: usize| format!("the new value of {:?}", model.traits[index].0);
        self.once.run(|var| keyed([key; 2], var, &mut input));
        for (k, update) in rule.updates.iter().enumerate() {
            if self.once.value(k).is_nan() {
                return Err(Failure::flaw(&named(update.index), update.value, f64::NAN, "", [key; 2]));
            }
        }
        let mut total = 0;
        for (k, (spawn, batch)) in rule.spawns.iter().zip(&mut self.batches).enumerate() {
            let count = self.once.value(rule.updates.len() + k);
            if count != 1.0 {
                if !(count >= 0.0) {
                    return Err(Failure::flaw("count", spawn.count, count, "it must not be negative", [key; 2]));
                }
                make_room(total + count as usize)?;
                pulse.beat(1)?;
            }
            for order in 0..count as i64 as u64 {
                let keys = [key, mix(key, order)];
                batch.run(|var| keyed(keys, var, &mut input));
                let age = batch.value(0);
                if !(age >= 0.0 && age <= model.age_max && age.is_finite()) {
                    let rule = format!("it must be from 0 to age_max = {}", number(model.age_max));
                    return Err(Failure::flaw("the age of a newcomer", spawn.age, age, &rule, keys));
                }
                for (index, value) in self.traits.iter_mut().enumerate() {
                    *value = batch.value(1 + index);
                    if value.is_nan() {
                        return Err(Failure::flaw(&named(index), spawn.traits[index], f64::NAN, "", keys));
                    }
                }
                let enters = age > 0.0 || rule.is_entry();
                let (birth, entry) = if enters { (math::birth(time, age), time) } else { (time, f64::NAN) };
                arrive(Arrival { birth, entry, traits: &self.traits });
                total += 1;
                if order % 64 == 63 {
                    pulse.beat(64)?;
                }
            }
        }
        Ok(total)
    }

    /// The value of an update, after [`Effect::evaluate`].
    #[inline(always)]
    pub fn update(&self, k: usize) -> f64 {
        self.once.value(k)
    }
}

/// Writes one event to a log.
pub struct Scribe<'a> {
    log: &'a mut Vec<Record>,
    /// The event's own record, until it is written.
    event: Option<Record>,
    time: f64,
    label: u16,
}

impl<'a> Scribe<'a> {
    #[inline(always)]
    pub fn new(log: &'a mut Vec<Record>, trace: Trace, time: f64, label: u16, row: u32, partner: Option<u32>) -> Self {
        let what = Record::EVENT | if partner.is_some() { Record::PARTNER } else { Record::NO_TRAIT };
        let event =
            (trace == Trace::Log).then_some(Record { time, value: partner.unwrap_or(0).into(), row, label, what });
        Self { log, event, time, label }
    }

    /// Notes a change of a trait. The first one of `I` doubles as the event's record.
    #[inline(always)]
    pub fn change(&mut self, who: Who, row: u32, index: usize, old: f64) {
        let doubles = self.event.take_if(|event| who == Who::I && event.what == Record::EVENT | Record::NO_TRAIT);
        let what = index as u16 | if doubles.is_some() { Record::EVENT } else { 0 };
        self.log.push(Record { time: self.time, value: old, row, label: self.label, what });
    }

    #[inline(always)]
    pub fn finish(self) {
        if let Some(event) = self.event {
            self.log.push(event);
        }
    }
}

/// Refuses an id that an expression could not read exactly.
pub fn check_ids(ids: &[i64]) -> Result<()> {
    match ids.iter().find(|id| id.unsigned_abs() > math::MAX_INT as u64 / 2) {
        Some(id) => {
            Err(error!(Data, "the id {id} is too large for a model that reads ids; they must be smaller than 2**52"))
        }
        None => Ok(()),
    }
}
