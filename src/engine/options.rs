//! The settings of a run.

use crate::error::{Result, bail, number};
use crate::expr::lower::Params;
use crate::expr::tree::Expr;

/// What a run keeps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Keep {
    /// Everyone who lived, and all that happened.
    #[default]
    History,
    /// Only the survivors and the series, in memory that follows the living.
    Alive,
}

/// The settings of a run.
///
/// One seed gives one result, whatever the threads, what is observed and what is kept.
///
/// ```
/// use ibmpop::{Options, count};
///
/// let options = Options::until(50.0).seed(7).param("alpha", 0.01).observe("alive", count(true)).times([0.0, 25.0, 50.0]);
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Options {
    pub(crate) until: f64,
    pub(crate) start: Option<f64>,
    pub(crate) params: Params,
    pub(crate) seed: Option<u64>,
    pub(crate) replicate: u64,
    pub(crate) threads: Option<usize>,
    pub(crate) observe: Vec<(String, Expr)>,
    pub(crate) times: Option<Vec<f64>>,
    pub(crate) stop: Option<Expr>,
    pub(crate) disable: Vec<String>,
    pub(crate) keep: Keep,
    pub(crate) max_population: Option<usize>,
}

impl Options {
    /// A run up to and including `time`.
    pub fn until(time: f64) -> Self {
        Self { until: time, ..Self::default() }
    }

    /// The time at which the run starts; by default 0.
    pub fn start(self, time: f64) -> Self {
        Self { start: Some(time), ..self }
    }

    /// Replaces a parameter.
    pub fn param(mut self, name: &str, value: impl Into<Expr>) -> Self {
        self.params.insert(name.into(), value.into());
        self
    }

    /// The seed; by default a fresh one, kept in [`Run::seed`](crate::Run::seed).
    pub fn seed(self, seed: u64) -> Self {
        Self { seed: Some(seed), ..self }
    }

    /// Which of the seed's independent runs this is, or is the first of an ensemble; by default 0.
    pub fn replicate(self, replicate: u64) -> Self {
        Self { replicate, ..self }
    }

    /// The most threads to use; by default all cores.
    pub fn threads(self, threads: usize) -> Self {
        Self { threads: Some(threads), ..self }
    }

    /// Adds a column to the series: an expression of sums and the time.
    pub fn observe(mut self, name: &str, value: impl Into<Expr>) -> Self {
        self.observe.push((name.into(), value.into()));
        self
    }

    /// The times of the series; by default the start and the end.
    pub fn times(self, times: impl IntoIterator<Item = f64>) -> Self {
        Self { times: Some(times.into_iter().collect()), ..self }
    }

    /// Ends the run as soon as a condition on sums holds, at the start or after an event.
    pub fn stop(self, condition: impl Into<Expr>) -> Self {
        Self { stop: Some(condition.into()), ..self }
    }

    /// Switches an event off.
    pub fn disable(mut self, event: &str) -> Self {
        self.disable.push(event.into());
        self
    }

    /// What the run keeps.
    pub fn keep(self, keep: Keep) -> Self {
        Self { keep, ..self }
    }

    /// The most rows that the run may hold; it never takes more than fits in free memory.
    pub fn max_population(self, rows: usize) -> Self {
        Self { max_population: Some(rows), ..self }
    }

    pub(crate) fn thread_count(&self) -> Result<usize> {
        /// Looking this up reads files, which a small run would feel.
        static CORES: std::sync::LazyLock<usize> =
            std::sync::LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
        match self.threads {
            Some(0) => bail!(Data, "threads must be at least 1"),
            threads => Ok(threads.unwrap_or(*CORES).min(4 * *CORES)),
        }
    }

    /// The times of the series of a run from `start`.
    pub(crate) fn checked_times(&self, start: f64) -> Result<Vec<f64>> {
        let (from, to) = (number(start), number(self.until));
        if !(start.abs() < 1e300 && self.until.abs() < 1e300) {
            bail!(Data, "start and until must be finite, but are {from} and {to}; with stop=, give a far until");
        } else if self.until < start {
            bail!(Data, "until = {to} is before the start at {from}");
        }
        let times = self
            .times
            .clone()
            .unwrap_or_else(|| if start < self.until { vec![start, self.until] } else { vec![start] });
        if let Some(&time) = times.iter().find(|&time| !(start..=self.until).contains(time)) {
            bail!(Data, "times holds {}, which is outside the run from {from} to {to}", number(time));
        }
        match times.windows(2).find(|pair| pair[1] < pair[0]) {
            Some(pair) => bail!(Data, "times must increase, but {} follows {}", number(pair[1]), number(pair[0])),
            None => Ok(times),
        }
    }
}
