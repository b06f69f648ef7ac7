//! From a model, its options and a population to a history. `docs/engines.md` gives the mathematics.

pub(crate) mod control;
mod effect;
pub(crate) mod ensemble;
pub(crate) mod fault;
mod hazard;
mod independent;
mod interacting;
pub(crate) mod observe;
pub(crate) mod options;
pub(crate) mod run;

use std::sync::Arc;

use crate::error::{Result, bail, unknown};
use crate::expr::graph::{BIRTH, ID, Var};
use crate::expr::lower::Params;
use crate::expr::tape::Evaluator;
use crate::model::Model;
use crate::model::check::Checked;
use crate::population::history::{History, Label, Trace};
use crate::population::input::{Population, check_ages};
use crate::population::views::Frame;
use crate::random::mix;
use control::{Room, Team};
use effect::Effect;
use hazard::Span;
use independent::Independent;
use interacting::Interacting;
pub(crate) use interacting::vet;
use observe::{Observer, Watch};
use options::{Keep, Options};
use run::Run;

/// What a run starts from.
pub(crate) enum Origin<'a> {
    Population(Population),
    Run(&'a Run),
}

impl Origin<'_> {
    /// The history to go on with, and the parameters that come with it.
    pub fn open(self, model: &Model, options: &Options) -> Result<(History, Params)> {
        let (history, params) = match self {
            Self::Population(population) => {
                let start = options.start.unwrap_or(0.0);
                options.checked_times(start)?;
                let watch = Watch::new(&model.checked, &options.observe, &options.params, Vec::new())?;
                let vars =
                    [model.checked.graph.vars(&model.checked.roots()), watch.graph.vars(&watch.roots())].concat();
                let aged =
                    |var: &Var| matches!(*var, Var::Age(_)) || matches!(*var, Var::Field(_, k) if k as usize == BIRTH);
                let ageless = model.parts.age_max.is_none() && !vars.iter().any(aged);
                (population.into_history(model, start, ageless)?, Params::new())
            }
            Self::Run(run) => (run.continuation(model, options)?, run.params.clone()),
        };
        check_ages(&history.people, history.time, model.checked.age_max)?;
        Ok((history, params))
    }
}

/// The model and the series of a run from `start`, with the parameters in place, and the value of every parameter.
pub(crate) fn resolve(
    model: &Model,
    options: &Options,
    start: f64,
    inherited: &Params,
) -> Result<(Arc<Checked>, Watch, Params)> {
    let mut given = options.params.clone();
    for (name, value) in inherited.iter().filter(|(name, _)| model.checked.defaults.contains_key(*name)) {
        given.entry(name.clone()).or_insert_with(|| value.clone());
    }
    let checked = if given.is_empty() && options.disable.is_empty() && options.stop.is_none() {
        model.checked.clone()
    } else {
        Arc::new(Checked::new(&model.parts, &given, &options.disable, options.stop.as_ref())?)
    };
    let checked = checked.starting_at(start);
    let watch = Watch::new(&checked, &options.observe, &given, options.checked_times(start)?)?;
    let mut params = watch.defaults.clone();
    params.extend(checked.defaults.clone());
    if let Some(name) = given.keys().find(|&name| !params.contains_key(name)) {
        bail!(Model, "{}", unknown("parameter", name, params.keys()));
    }
    params.extend(given);
    Ok((checked, watch, params))
}

/// What is the same for every run of one scenario.
pub(crate) struct Job {
    model: Arc<Checked>,
    span: Span,
    keep: Keep,
    room: Room,
    /// The history's labels with this model's added, and the number of each rule's and of `age_max`.
    labels: Vec<Label>,
    label_of: Vec<u16>,
    age_label: u16,
    /// The rules whose turn at the start was taken by an earlier run.
    gone: Vec<bool>,
    /// Every parameter, with its value in this job.
    params: Params,
    event_names: Vec<String>,
    /// Whether the engines report progress, which an ensemble counts by runs instead.
    reports: bool,
}

/// How often each rule was proposed, and how many rows of the event list it made.
#[derive(Clone, Debug, Default)]
pub(crate) struct Counts {
    proposed: Vec<u64>,
    accepted: Vec<u64>,
}

impl Counts {
    fn new(rules: usize) -> Self {
        Self { proposed: vec![0; rules], accepted: vec![0; rules] }
    }
}

/// What an engine returns besides the history.
pub(crate) struct Outcome {
    counts: Counts,
    /// The times that were observed, and the sums at each.
    times: Vec<f64>,
    sums: Vec<f64>,
    stopped: bool,
}

enum Engine {
    Independent(Box<Independent>),
    Interacting(Box<Interacting>),
}

/// A job with the state that one runner of it reuses from run to run.
pub(crate) struct Simulator {
    job: Job,
    engine: Engine,
    observer: Observer,
}

impl Simulator {
    /// Plans the runs that start from `history`, whose labels it extends. `inherited` are the parameters
    /// of an earlier run, and `shares` is how many runs hold memory at once.
    pub fn new(
        model: &Model,
        options: &Options,
        history: &mut History,
        inherited: &Params,
        shares: Option<usize>,
    ) -> Result<Self> {
        let (checked, watch, params) = resolve(model, options, history.time, inherited)?;
        let vars = [checked.graph.vars(&checked.roots()), watch.graph.vars(&watch.roots())].concat();
        if vars.iter().any(|var| matches!(*var, Var::Field(_, field) if field as usize == ID)) {
            effect::check_ids(&history.people.ids.listed)?;
        }

        let compile = |roots: &[_]| Evaluator::new(&checked.graph, roots);
        let effects: Vec<_> = checked.rules.iter().map(|rule| Effect::new(&checked, rule, compile)).collect();
        let event_names: Vec<String> = model.parts.events.iter().map(|event| event.0.name.clone()).collect();
        let mut label_of = Vec::new();
        for (position, name) in event_names.iter().enumerate() {
            match checked.rules.get(label_of.len()).filter(|rule| rule.name() == name) {
                Some(rule) => label_of.push(history.label(effects[label_of.len()].label(rule, position))?),
                None => {
                    _ = history.label(Label { name: Some(name.clone()), out: false, trace: Trace::Log, turn: 0 })?
                }
            }
        }
        let age_label =
            history.label(Label { name: Some("age_max".into()), out: false, trace: Trace::Deaths, turn: u16::MAX })?;
        let gone =
            checked.rules.iter().map(|rule| history.turns_taken.iter().any(|name| name == rule.name())).collect();
        let span = Span { start: history.time, until: options.until, age_max: checked.age_max };
        let (interacts, traits) = (checked.interacts(), 8 * checked.traits.len());
        let mut room = Room::new(options.max_population, 44 + traits + if interacts { 64 + traits } else { 0 });
        room.shares = shares.unwrap_or(1) as u64;
        let (labels, keep, reports) = (history.labels.clone(), options.keep, shares.is_none());
        let job =
            Job { model: checked, span, keep, room, labels, label_of, age_label, gone, params, event_names, reports };
        let observer = Observer::new(watch);
        let engine = if interacts {
            Engine::Interacting(Box::new(Interacting::new(&job, &observer)))
        } else {
            Engine::Independent(Box::new(Independent::new(&job, effects, &observer)))
        };
        Ok(Self { job, engine, observer })
    }

    /// Carries `history` on to the horizon, and returns the series, the counts and whether `stop` ended it.
    pub fn run(
        &mut self,
        history: &mut History,
        seed: u64,
        replicate: u64,
        team: &Team,
    ) -> Result<(Frame, Counts, bool)> {
        let job = &self.job;
        // Survivors of an earlier run must not meet the same draws again.
        let key = [seed, replicate, job.span.start.to_bits(), history.legs].into_iter().fold(0, mix);
        history.labels.clone_from(&job.labels);
        history.age_max = Some(job.span.age_max).filter(|age| age.is_finite());
        history.legs += 1;
        let outcome = match &mut self.engine {
            Engine::Independent(engine) => engine.run(job, history, key, team)?,
            Engine::Interacting(engine) => engine.run(job, history, key, team)?,
        };
        if job.keep == Keep::Alive {
            history.start = history.time;
            // The events that brought the survivors are forgotten with the rest.
            history.log.clear();
            history.people.origin.fill(0);
        }
        Ok((self.observer.series(outcome.times, &outcome.sums)?, outcome.counts, outcome.stopped))
    }
}

impl Job {
    /// Notes that `history` has reached `time`, where the first `turns` rules have had their turn.
    fn finish(&self, history: &mut History, time: f64, turns: usize) {
        if time > history.time {
            history.turns_taken.clear();
        }
        let taken = self.model.rules[..turns].iter().filter(|rule| rule.is_scheduled());
        history.turns_taken.extend(taken.map(|rule| rule.name().to_owned()));
        history.time = time;
    }
}
