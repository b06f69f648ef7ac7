//! Many runs of one model.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::control::{Control, Poll, Room, Team};
use super::options::{Keep, Options};
use super::run::Run;
use super::{Origin, Simulator};
use crate::error::{Error, ErrorKind, Result, bail};
use crate::expr::lower::Params;
use crate::expr::tree::Expr;
use crate::model::Model;
use crate::population::history::History;
use crate::population::input::Population;
use crate::population::views::Frame;
use crate::random::fresh_seed;

/// Which runs [`Model::replicate`] makes.
///
/// ```
/// use ibmpop::{Ensemble, Event, Model, Options, Population, count, param};
///
/// let model = Model::new([], [Event::death(param("rate", 0.1))], None)?;
/// let options = Options::until(5.0).seed(1).observe("alive", count(true)).times([5.0]);
/// let runs = Ensemble::new(100).scenario([("rate", 0.1)]).scenario([("rate", 0.2)]);
///
/// let table = model.replicate(Population::new(50), &options, &runs)?;
/// assert_eq!(table.ints("alive")?.len(), 200);
/// # Ok::<(), ibmpop::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Ensemble {
    pub(crate) replicates: u64,
    pub(crate) scenarios: Vec<Params>,
    pub(crate) paired: bool,
    /// The number of the first of `scenarios`, which is not 0 where a job is done in parts.
    pub(crate) first_scenario: u64,
}

impl Ensemble {
    /// This many independent runs, of each scenario if there are any.
    pub fn new(replicates: u64) -> Self {
        Self { replicates, scenarios: Vec::new(), paired: true, first_scenario: 0 }
    }

    /// Adds a scenario: parameters that replace those of the options.
    pub fn scenario<'a>(mut self, params: impl IntoIterator<Item = (&'a str, impl Into<Expr>)>) -> Self {
        self.scenarios.push(params.into_iter().map(|(name, value)| (name.into(), value.into())).collect());
        self
    }

    /// Numbers the replicates on from one scenario to the next, so that all runs are independent.
    /// By default each scenario reuses the same random numbers, which is best for comparing them.
    pub fn unpaired(self) -> Self {
        Self { paired: false, ..self }
    }
}

/// A job of many runs, which are numbered by scenario and then by replicate.
pub(crate) struct Batch<'a> {
    model: &'a Model,
    options: Options,
    ensemble: &'a Ensemble,
    founders: History,
    inherited: Params,
    seed: u64,
    threads: usize,
}

/// What one thread keeps between runs.
#[derive(Default)]
pub(crate) struct Runner {
    planned: Option<(u64, Simulator)>,
    history: Option<History>,
}

impl<'a> Batch<'a> {
    pub fn new(
        model: &'a Model,
        origin: Origin,
        options: &Options,
        ensemble: &'a Ensemble,
        keep: Keep,
    ) -> Result<Self> {
        let (founders, inherited) = origin.open(model, options)?;
        let (seed, threads) = (options.seed.map_or_else(fresh_seed, Ok)?, options.thread_count()?);
        Ok(Self { model, options: options.clone().keep(keep), ensemble, founders, inherited, seed, threads })
    }

    /// The scenario and the replicate of a run.
    pub fn place(&self, number: u64) -> (u64, u64) {
        let each = self.ensemble.replicates;
        (number / each, self.options.replicate.wrapping_add(if self.ensemble.paired { number % each } else { number }))
    }

    /// Readies `runner` for a run, and makes the run with `make`.
    fn one<T>(
        &self,
        runner: &mut Runner,
        (number, shares): (u64, usize),
        make: impl FnOnce(&mut Simulator, &mut Option<History>, u64) -> Result<T>,
    ) -> Result<T> {
        let (scenario, replicate) = self.place(number);
        let params = self.ensemble.scenarios.get(scenario.wrapping_sub(self.ensemble.first_scenario) as usize);
        let history = match &mut runner.history {
            Some(history) => history.reset(&self.founders),
            none => none.insert(self.founders.clone()),
        };
        let planned = match runner.planned.take() {
            Some(planned) if planned.0 == scenario => planned.1,
            _ => {
                let mut options = self.options.clone();
                options.params.extend(params.cloned().unwrap_or_default());
                let planned = Simulator::new(self.model, &options, history, &self.inherited, Some(shares));
                planned.map_err(|error| {
                    if params.is_some() { error.within(format_args!("scenario {scenario}")) } else { error }
                })?
            }
        };
        let (_, simulator) = runner.planned.insert((scenario, planned));
        make(simulator, &mut runner.history, replicate).map_err(|error: Error| {
            let scenario = if params.is_some() { format!("scenario {scenario}, ") } else { String::new() };
            let place =
                format!("{scenario}replicate {replicate} (to run it alone: seed={}, replicate={replicate})", self.seed);
            if error.kind() == ErrorKind::Interrupted { error } else { error.within(place) }
        })
    }

    /// Makes the runs `numbers` in pieces, each from its own `T`, and returns these in order.
    fn spread<T: Default + Send>(
        &self,
        runners: &mut Vec<Runner>,
        (numbers, longest): (Range<u64>, u64),
        poll: Option<Poll>,
        run: impl Fn(&mut Runner, (u64, usize), &Team, &mut T) -> Result<()> + Sync,
    ) -> Result<Vec<T>> {
        let (control, done, total) = (Control::new(poll), AtomicU64::new(0), numbers.end - numbers.start);
        // With fewer runs than threads, each run gets several.
        let across = self.threads.min(total.max(1) as usize);
        let (outer, length) = (Team::new(&control, across), (total / (16 * across as u64)).clamp(1, longest));
        let mut pieces: Vec<T> = (0..total.div_ceil(length)).map(|_| T::default()).collect();
        runners.resize_with(runners.len().max(across), Runner::default);
        outer.each(runners, pieces.iter_mut().enumerate(), |runner, (piece, result)| {
            let (first, inner) =
                (numbers.start + piece as u64 * length, Team::new(&control, self.threads.div_ceil(across)));
            (first..numbers.end.min(first + length)).try_for_each(|number| {
                run(runner, (number, across), &inner, result)?;
                let done = done.fetch_add(1, Relaxed) + 1;
                control.report(done as f64 / total as f64);
                if number % 16 == 0 || length < 16 { control.check() } else { Ok(()) }
            })
        })?;
        Ok(pieces)
    }

    /// The series of the runs `numbers`, one after the other, under `scenario` and `replicate`.
    pub fn series(&self, numbers: Range<u64>, poll: Option<Poll>) -> Result<Frame> {
        let times = self.options.checked_times(self.founders.time)?.len().max(1) as u64;
        let rows = (numbers.end - numbers.start).saturating_mul(times);
        if Room::new(None, 8 * (3 + self.options.observe.len())).check(rows as usize, 0).is_err() {
            bail!(
                Limit,
                "the result would have {rows} rows, more than fits in memory; observe fewer times, or summarize"
            );
        }
        let pieces = self.spread(
            &mut Vec::new(),
            (numbers, 1024),
            poll,
            |runner, (number, shares), team, piece: &mut Frame| {
                let series = self.one(runner, (number, shares), |simulator, history, replicate| match history {
                    Some(history) => Ok(simulator.run(history, self.seed, replicate, team)?.0),
                    None => Ok(Frame::default()),
                })?;
                let (scenario, replicate) = self.place(number);
                let label = |value: u64| vec![value as i64; series.len()];
                let mut labelled =
                    Frame::default().with("scenario", label(scenario)).with("replicate", label(replicate));
                labelled.0.extend(series.0);
                piece.append(labelled);
                Ok(())
            },
        )?;
        let mut all = Frame::default();
        pieces.into_iter().for_each(|piece| all.append(piece));
        Ok(all)
    }

    /// The runs `numbers`, whole.
    pub fn runs(&self, runners: &mut Vec<Runner>, numbers: Range<u64>, poll: Option<Poll>) -> Result<Vec<Run>> {
        let pieces = self.spread(runners, (numbers, 64), poll, |runner, place, team, piece: &mut Vec<Run>| {
            self.one(runner, place, |simulator, history, replicate| {
                let run = history.take().map(|history| simulator.whole_run(history, self.seed, replicate, team));
                piece.extend(run.transpose()?);
                Ok(())
            })
        })?;
        Ok(pieces.into_iter().flatten().collect())
    }

    /// Hands the runs `numbers` to `visit` in order, holding only a few at a time.
    pub fn visit<E: From<Error>>(
        &self,
        numbers: Range<u64>,
        poll: Option<Poll>,
        mut visit: impl FnMut(u64, Vec<Run>) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        /// About how many rows and records a round may hold, once the size of a run is known.
        const HELD: usize = 1 << 18;
        let (mut runners, mut first, mut each) = (Vec::new(), numbers.start, 1);
        while first < numbers.end {
            let end = numbers.end.min(first + (each * self.threads) as u64);
            let done = |share: f64| (first - numbers.start) as f64 + share * (end - first) as f64;
            let overall = |share: f64| poll.is_none_or(|poll| poll(done(share) / (numbers.end - numbers.start) as f64));
            let runs = self.runs(&mut runners, first..end, Some(&overall))?;
            let largest = runs
                .iter()
                .map(|run| run.history.people.len() + run.history.log.iter().map(Vec::len).sum::<usize>())
                .max();
            each = (HELD / (1 + self.threads * largest.unwrap_or(0))).clamp(1, 128.min(4 * each));
            if !overall(1.0) {
                return Err(crate::error::error!(Interrupted, "the run was interrupted").into());
            }
            visit(first, runs)?;
            first = end;
        }
        Ok(())
    }

    /// The numbers of all the runs.
    pub fn all(&self) -> Result<Range<u64>> {
        match self.ensemble.replicates.checked_mul(self.ensemble.scenarios.len().max(1) as u64) {
            Some(0) | None => {
                bail!(Data, "the number of replicates must be at least 1, and the number of runs under 2**64")
            }
            Some(total) => Ok(0..total),
        }
    }
}

impl Model {
    /// Makes many runs on all threads, and returns `scenario`, `replicate`, `time` and the observed columns.
    ///
    /// Replicate `k` is the run that [`Options::replicate`] gives for `k` and the same seed.
    pub fn replicate(&self, population: Population, options: &Options, ensemble: &Ensemble) -> Result<Frame> {
        if let Some((name, _)) =
            options.observe.iter().find(|column| matches!(column.0.as_str(), "scenario" | "replicate"))
        {
            bail!(Model, "observe cannot have a second column named {name:?}");
        }
        let batch = Batch::new(self, Origin::Population(population), options, ensemble, Keep::Alive)?;
        batch.series(batch.all()?, None)
    }

    /// Makes many runs on all threads, and returns what `summarize` makes of each, by scenario and replicate.
    /// Only a few runs are held at a time.
    pub fn replicate_with<T>(
        &self,
        population: Population,
        options: &Options,
        ensemble: &Ensemble,
        mut summarize: impl FnMut(Run) -> T,
    ) -> Result<Vec<T>> {
        let batch = Batch::new(self, Origin::Population(population), options, ensemble, options.keep)?;
        let mut summaries = Vec::new();
        batch.visit::<Error>(batch.all()?, None, |_, runs| {
            summaries.extend(runs.into_iter().map(&mut summarize));
            Ok(())
        })?;
        Ok(summaries)
    }
}
