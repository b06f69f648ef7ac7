//! Many runs of one model.

use std::iter::repeat_n;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rustc_hash::FxHashSet;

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
struct Runner {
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
        let batch = Self { model, options: options.clone().keep(keep), ensemble, founders, inherited, seed, threads };
        // A misspelt parameter is found now, not after all the scenarios before it have run.
        let mut seen = FxHashSet::default();
        for (scenario, params) in (ensemble.first_scenario..).zip(&ensemble.scenarios) {
            let known = seen.len();
            seen.extend(params.keys());
            if seen.len() > known && scenario > ensemble.first_scenario {
                batch.plan(scenario, &mut batch.founders.clone(), 1)?;
            }
        }
        Ok(batch)
    }

    /// Plans the runs of a scenario, of which `shares` hold memory at once.
    fn plan(&self, scenario: u64, history: &mut History, shares: usize) -> Result<Simulator> {
        let params = self.ensemble.scenarios.get((scenario - self.ensemble.first_scenario) as usize);
        let mut options = self.options.clone();
        options.params.extend(params.cloned().unwrap_or_default());
        Simulator::new(self.model, &options, history, &self.inherited, Some(shares))
            .map_err(|error| if params.is_some() { error.within(format_args!("scenario {scenario}")) } else { error })
    }

    /// The scenario and the replicate of a run.
    pub fn place(&self, number: u64) -> (u64, u64) {
        let each = self.ensemble.replicates;
        (number / each, self.options.replicate.wrapping_add(if self.ensemble.paired { number % each } else { number }))
    }

    /// Makes the runs `numbers` and returns, in order, the pieces that `make` adds them to.
    ///
    /// `make` is given the simulator and the founders of a run, and its scenario and replicate.
    fn spread<T: Default + Send>(
        &self,
        runners: &mut Vec<Runner>,
        numbers: Range<u64>,
        poll: Option<Poll>,
        make: impl Fn(&mut Simulator, &mut History, (u64, u64), &Team, &mut T) -> Result<()> + Sync,
    ) -> Result<Vec<T>> {
        let (control, total) = (Control::new(poll), numbers.end - numbers.start);
        let (done, failed) = (AtomicU64::new(0), AtomicU64::new(u64::MAX));
        // With fewer runs than threads, each run gets several.
        let across = total.clamp(1, self.threads as u64) as usize;
        let length = (total / (64 * across as u64)).clamp(1, 1024).max(total >> 20);
        let mut pieces: Vec<T> = (0..total.div_ceil(length)).map(|_| T::default()).collect();
        runners.resize_with(runners.len().max(across), Runner::default);
        let one = |runner: &mut Runner, number: u64, team: &Team, piece: &mut T| {
            let (scenario, replicate) = self.place(number);
            let history = match &mut runner.history {
                Some(history) => history.reset(&self.founders),
                none => none.insert(self.founders.clone()),
            };
            let simulator = match &mut runner.planned {
                Some((planned, simulator)) if *planned == scenario => simulator,
                other => &mut other.insert((scenario, self.plan(scenario, history, across)?)).1,
            };
            make(simulator, history, (scenario, replicate), team, piece).map_err(|error| self.blame(error, number))
        };
        Team::new(&control, across).each(runners, pieces.iter_mut().enumerate(), |runner, (k, piece)| {
            let (first, team) = (numbers.start + k as u64 * length, Team::new(&control, self.threads.div_ceil(across)));
            // Runs before a failure go on, so that the earliest is the one reported, whatever the threads.
            for number in (first..numbers.end).take(length as usize).take_while(|&k| k < failed.load(Relaxed)) {
                one(runner, number, &team, piece).inspect_err(|_| _ = failed.fetch_min(number, Relaxed))?;
                control.report((done.fetch_add(1, Relaxed) + 1) as f64 / total as f64);
                control.check()?;
            }
            Ok(())
        })?;
        Ok(pieces)
    }

    /// Says in which run an error arose.
    fn blame(&self, error: Error, number: u64) -> Error {
        if error.kind() == ErrorKind::Interrupted {
            return error;
        }
        let ((scenario, replicate), seed) = (self.place(number), self.seed);
        let (scenario, params) = match self.ensemble.scenarios[..] {
            [] => (String::new(), ""),
            _ => (format!("scenario {scenario}, "), " and its parameters"),
        };
        let alone = format!("to run it alone: seed={seed}, replicate={replicate}{params}");
        error.within(format_args!("{scenario}replicate {replicate} ({alone})"))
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
        type Piece = (Vec<i64>, Vec<i64>, Frame);
        let pieces =
            self.spread(&mut Vec::new(), numbers, poll, |simulator, history, place, team, piece: &mut Piece| {
                let (series, ..) = simulator.run(history, self.seed, place.1, team)?;
                piece.0.extend(repeat_n(place.0 as i64, series.len()));
                piece.1.extend(repeat_n(place.1 as i64, series.len()));
                piece.2.append(series);
                Ok(())
            })?;
        let mut all = Frame::default();
        for (scenarios, replicates, series) in pieces {
            let mut piece = Frame::default().with("scenario", scenarios).with("replicate", replicates);
            piece.0.extend(series.0);
            all.append(piece);
        }
        Ok(all)
    }

    /// What `summarize` makes of each of the runs `numbers`, on the thread that made the run.
    fn summaries<T: Send>(
        &self,
        runners: &mut Vec<Runner>,
        numbers: Range<u64>,
        poll: Option<Poll>,
        summarize: impl Fn(Run) -> T + Sync,
    ) -> Result<Vec<T>> {
        let pieces = self.spread(runners, numbers, poll, |simulator, history, place, team, piece: &mut Vec<T>| {
            piece.push(summarize(simulator.whole_run(history.clone(), self.seed, place.1, team)?));
            Ok(())
        })?;
        Ok(pieces.into_iter().flatten().collect())
    }

    /// Hands the runs `numbers` to `visit` on this thread and in order, holding only a few at a time.
    #[cfg(feature = "python")]
    pub fn visit<E: From<Error>>(
        &self,
        numbers: Range<u64>,
        poll: Poll,
        mut visit: impl FnMut(u64, Vec<Run>) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        /// About how many rows and records a round may hold, once the size of a run is known.
        const HELD: usize = 1 << 18;
        let size = |run: &Run| {
            run.history.people.len() + run.history.log.iter().map(Vec::len).sum::<usize>() + run.series().len()
        };
        let (mut runners, mut first, mut each) = (Vec::new(), numbers.start, 1);
        while first < numbers.end {
            let end = numbers.end.min(first + (each * self.threads) as u64);
            let done = |share: f64| (first - numbers.start) as f64 + share * (end - first) as f64;
            let overall = |share: f64| poll(done(share) / (numbers.end - numbers.start) as f64);
            let runs = self.summaries(&mut runners, first..end, Some(&overall), |run| run)?;
            let largest = runs.iter().map(size).max().unwrap_or(0);
            each = (HELD / (1 + self.threads * largest)).clamp(1, 128.min(4 * each));
            if !overall(1.0) {
                return Err(crate::error::error!(Interrupted, "the run was interrupted").into());
            }
            visit(first, runs)?;
            first = end;
        }
        Ok(())
    }

    /// The numbers of all the runs.
    fn all(&self) -> Result<Range<u64>> {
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
    /// Each thread holds one run at a time.
    ///
    /// ```
    /// use ibmpop::{Ensemble, Event, Model, Options, Population};
    ///
    /// let model = Model::new([], [Event::birth(1.0), Event::death(2.0)], None)?;
    /// let options = Options::until(100.0).seed(1);
    /// let sizes = model.replicate_with(Population::new(1), &options, &Ensemble::new(10_000), |run| run.population().len())?;
    ///
    /// // A founder and its descendants are two on average.
    /// assert!((19_000..21_000).contains(&sizes.iter().sum::<usize>()));
    /// # Ok::<(), ibmpop::Error>(())
    /// ```
    pub fn replicate_with<T: Send>(
        &self,
        population: Population,
        options: &Options,
        ensemble: &Ensemble,
        summarize: impl Fn(Run) -> T + Sync,
    ) -> Result<Vec<T>> {
        let batch = Batch::new(self, Origin::Population(population), options, ensemble, options.keep)?;
        batch.summaries(&mut Vec::new(), batch.all()?, None, summarize)
    }
}
