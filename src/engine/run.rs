//! One run: how it is made, and what it gives.

use std::time::Instant;

use super::control::{Control, Poll, Team};
use super::options::{Keep, Options};
use super::{Counts, Engine, Job, Origin, Simulator};
use crate::error::{Result, bail, number};
use crate::expr::lower::Params;
use crate::model::Model;
use crate::population::Column;
use crate::population::history::History;
use crate::population::input::Population;
use crate::population::views::Frame;
use crate::random::fresh_seed;

/// The result of a simulation. Its tables are built from its history each time they are asked for.
#[derive(Clone, Debug)]
#[cfg_attr(feature = "python", derive(serde::Serialize, serde::Deserialize))]
pub struct Run {
    pub(crate) history: History,
    series: Frame,
    stats: Frame,
    #[cfg_attr(feature = "python", serde(skip))]
    pub(crate) params: Params,
    start: f64,
    seed: u64,
    pub(crate) seconds: f64,
    stopped: bool,
    pub(crate) whole: bool,
}

impl Model {
    /// Simulates a population.
    pub fn simulate(&self, population: Population, options: &Options) -> Result<Run> {
        self.run_from(Origin::Population(population), options, None)
    }

    /// Goes on from a run of any model with the same traits, with its parameters unless they are replaced.
    /// The new history covers both parts.
    pub fn resume(&self, run: &Run, options: &Options) -> Result<Run> {
        self.run_from(Origin::Run(run), options, None)
    }

    pub(crate) fn run_from(&self, origin: Origin, options: &Options, poll: Option<Poll>) -> Result<Run> {
        let began = Instant::now();
        let (mut history, inherited) = origin.open(self, options)?;
        let seed = options.seed.map_or_else(fresh_seed, Ok)?;
        let control = Control::new(poll);
        let team = Team::new(&control, options.thread_count()?);
        let mut simulator = Simulator::new(self, options, &mut history, &inherited, None)?;
        let mut run = simulator.whole_run(history, seed, options.replicate, &team)?;
        if let Engine::Independent(engine) = simulator.engine {
            engine.retire(&simulator.job);
        }
        run.seconds = began.elapsed().as_secs_f64();
        Ok(run)
    }
}

impl Simulator {
    pub fn whole_run(&mut self, mut history: History, seed: u64, replicate: u64, team: &Team) -> Result<Run> {
        let (began, start) = (Instant::now(), history.start);
        let (series, counts, stopped) = self.run(&mut history, seed, replicate, team)?;
        let (stats, params, whole) =
            (stats(&self.job, &history, &counts), self.job.params.clone(), self.job.keep == Keep::History);
        Ok(Run { history, series, stats, params, start, seed, seconds: began.elapsed().as_secs_f64(), stopped, whole })
    }
}

fn stats(job: &Job, history: &History, counts: &Counts) -> Frame {
    let (labels, _) = history.names();
    let codes =
        job.event_names.iter().filter_map(|name| labels.iter().position(|label| label == name)).map(|code| code as u32);
    let column = |counts: &[u64]| -> Vec<i64> {
        let mut enabled = job.model.rules.iter().zip(counts).peekable();
        job.event_names
            .iter()
            .map(|name| enabled.next_if(|rule| rule.0.name() == name).map_or(0, |rule| *rule.1 as i64))
            .collect()
    };
    let frame = Frame::default().with("event", Column::Category { codes: codes.collect(), labels });
    frame.with("proposed", column(&counts.proposed)).with("accepted", column(&counts.accepted))
}

impl Run {
    /// Everyone who lived: `id`, `birth`, `death`, `cause`, `entry`, `out`, `parent` and the last value of each trait.
    /// The input's rows come first, in their order.
    pub fn population(&self) -> Frame {
        self.history.population()
    }

    /// Those alive at `time`: `time`, `id`, `birth`, `age` and the traits as they were then.
    pub fn at(&self, time: f64) -> Result<Frame> {
        if time == self.time() { &self.history } else { self.whole("an earlier time")? }.at(time)
    }

    /// Each time that an event happened, by time: `time`, `event`, `id` and `partner`.
    pub fn events(&self) -> Result<Frame> {
        Ok(self.whole("events")?.events())
    }

    /// Each stretch of life with constant traits: `id`, `birth`, `start`, `stop`, `ended_by` and the traits.
    pub fn spells(&self) -> Result<Frame> {
        Ok(self.whole("spells")?.spells())
    }

    /// `time` and each observed column. A number made from a mean over nobody is NaN, so its column is of floats.
    pub fn series(&self) -> &Frame {
        &self.series
    }

    /// For each `event`, its candidates (`proposed`) and its rows in [`Run::events`] (`accepted`).
    pub fn stats(&self) -> &Frame {
        &self.stats
    }

    /// The time at which the run, or the first of those that it continues, started.
    pub fn start(&self) -> f64 {
        self.start
    }

    /// The time reached.
    pub fn time(&self) -> f64 {
        self.history.time
    }

    /// The seed, given or drawn.
    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// Whether the condition of [`Options::stop`] ended the run.
    pub fn stopped(&self) -> bool {
        self.stopped
    }

    /// The history, if it was kept.
    pub(crate) fn whole(&self, wanted: &str) -> Result<&History> {
        if !self.whole {
            bail!(Data, "the run kept only its survivors, so it cannot give {wanted}; run it with keep=\"history\"");
        }
        Ok(&self.history)
    }

    /// A copy of the history for `model` to go on with.
    pub(super) fn continuation(&self, model: &Model, options: &Options) -> Result<History> {
        if let Some(start) = options.start.filter(|&start| start != self.time()) {
            bail!(Data, "a continued run starts at its time, {}, not at {}", number(self.time()), number(start));
        }
        let (old, new) = (&self.history.traits, &model.parts.traits);
        if let Some((name, _)) =
            old.iter().find(|one| !new.contains(one)).or_else(|| new.iter().find(|one| !old.contains(one)))
        {
            bail!(Data, "a run is continued by a model with the same traits, but they differ in {name:?}");
        }
        let mut history = self.history.clone();
        if old != new {
            let places: Vec<_> = old.iter().filter_map(|one| new.iter().position(|other| other == one)).collect();
            for (&place, column) in places.iter().zip(&self.history.people.traits) {
                history.people.traits[place] = column.clone();
            }
            for record in history.log.iter_mut().flatten() {
                if let Some(index) = record.changed() {
                    record.what = record.what - index as u16 + places[index] as u16;
                }
            }
            history.traits.clone_from(new);
        }
        Ok(history)
    }
}
