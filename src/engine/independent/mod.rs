//! The engine for lives that do not depend on each other.
//!
//! Such lives are a branching process and need no common clock. Each is followed from start to end,
//! and its children join the back of a queue. The queue is worked in waves of blocks whose sizes follow
//! from the run alone, so the order of the rows, and of every sum, is the same on any number of threads.

mod deeds;
mod lives;
mod spells;
mod timing;
mod worker;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::control::{Pulse, Team};
use super::effect::Effect;
use super::hazard::lanes::LANES;
use super::observe::Observer;
use super::options::Keep;
use super::{Counts, Job, Outcome};
use crate::error::Result;
use crate::expr::graph::Var;
use crate::expr::tape::Evaluator;
use crate::math::Tally;
use crate::model::event::When;
use crate::population::history::{History, Record};
use crate::population::people::People;
use lives::Block;
use spells::Spells;
use worker::Worker;

/// The rows in a block, and the fewest and the most blocks in a full wave.
const BLOCK: usize = 2048;
const WAVE: [usize; 2] = [16, 64];
/// About how many arrivals one lane draws.
const PIECE: usize = 32;

/// What one block of a wave produces.
#[derive(Default)]
#[repr(align(128))]
struct Harvest {
    newcomers: People,
    log: Vec<Record>,
    /// What this block has added to the observed sums, over all waves.
    observed: Vec<Tally>,
    /// How many of the newcomers and records have been counted against the limits.
    counted: (usize, usize),
}

impl Harvest {
    /// Counts what has been added against the limits, now and then.
    #[inline]
    fn count(&mut self, shared: &Shared) -> Result<()> {
        let (held, counted) = ((self.newcomers.len(), self.log.len()), self.counted);
        if held.0 + held.1 >= counted.0 + counted.1 + BLOCK {
            self.counted = held;
            shared.grow(held.0 - counted.0, held.1.saturating_sub(counted.1))?;
        }
        Ok(())
    }
}

/// Part of the arrivals of one entry event: those in some of the equal pieces into which it cuts the run.
struct Slice {
    /// The event's position among the entries, and among the rules.
    entry: usize,
    tag: usize,
    pieces: std::ops::Range<u64>,
    of: u64,
}

/// What the threads of a run share.
struct Shared<'a> {
    job: &'a Job,
    key: u64,
    /// The rows and the records held, kept up to date while a wave is worked.
    rows: AtomicUsize,
    records: AtomicUsize,
}

impl Shared<'_> {
    /// Counts more rows and records against the limits.
    fn grow(&self, rows: usize, records: usize) -> Result<()> {
        /// The queue holds people who will not all be alive at once; this many are no explosion.
        const QUEUED: usize = 1 << 22;
        let (rows, records) =
            (self.rows.fetch_add(rows, Relaxed) + rows, self.records.fetch_add(records, Relaxed) + records);
        if self.job.keep == Keep::Alive && rows <= QUEUED {
            self.job.room.check_memory(rows, records)
        } else {
            self.job.room.check(rows, records)
        }
    }

    /// Refuses a batch of newcomers for which there is no room.
    fn fits(&self, rows: usize) -> Result<()> {
        let rows = rows.min(usize::MAX >> 16);
        self.grow(rows, 0).map(|()| _ = self.rows.fetch_sub(rows, Relaxed))
    }
}

pub struct Independent {
    workers: Vec<Worker>,
    harvests: Vec<Harvest>,
    /// Each entry event, and into how many pieces of time its arrivals are cut.
    entries: Vec<(usize, u64)>,
    /// About how many arrivals they bring in all.
    arrivals: f64,
}

impl Independent {
    pub fn new(job: &Job, effects: Vec<Effect>, observer: &Observer) -> Self {
        let span = job.span;
        let mut arrivals = 0.0;
        let mut pieces = |rate| {
            let mut rate = Evaluator::new(&job.model.graph, &[rate]);
            let time = |k: u8| span.start + (f64::from(k) + 0.382) / 16.0 * (span.until - span.start);
            let total: f64 = (0..16).map(|k| rate.at(|_: Var| time(k)).max(0.0)).sum();
            let expected = total / 16.0 * (span.until - span.start);
            arrivals += expected;
            (expected / PIECE as f64).max(expected.min(LANES as f64)).ceil().clamp(1.0, 1e14) as u64
        };
        let entries = job.model.rules.iter().enumerate().filter(|(_, rule)| rule.is_entry());
        let entries = entries
            .map(|(k, rule)| (k, if let When::TotalRate(rate) = rule.timing { pieces(rate) } else { 1 }))
            .collect();
        Self {
            workers: vec![Worker::new(job, effects, Spells::new(observer.watch.clone()))],
            harvests: Vec::new(),
            entries,
            arrivals,
        }
    }

    pub fn run(&mut self, job: &Job, history: &mut History, key: u64, team: &Team) -> Result<Outcome> {
        let shared = Shared { job, key, rows: AtomicUsize::new(0), records: AtomicUsize::new(0) };
        self.workers.iter_mut().for_each(Worker::reset);
        self.harvests.iter_mut().for_each(|harvest| harvest.observed.clear());
        let entries = self.entries.clone();
        let mut slices = entries.iter().enumerate().flat_map(|(entry, &(tag, of))| {
            (0..of).step_by(LANES).map(move |first| Slice {
                entry,
                tag,
                pieces: first..of.min(first + LANES as u64),
                of,
            })
        });
        let mut awaited = entries.iter().map(|entry| entry.1 as f64 * PIECE as f64).sum::<f64>();
        // Room for many entrants at once spares the columns their first, small homes.
        let entrants = (1.01 * self.arrivals) as usize;
        let rows = history.people.len().saturating_add(entrants);
        if job.keep == Keep::History && entrants > WAVE[0] * BLOCK && shared.fits(rows).is_ok() {
            history.people.reserve(entrants);
        }
        let mut survivors = history.people.like();
        let (mut next, mut done, mut records) = (0, 0.0, history.log.iter().map(Vec::len).sum());
        loop {
            let people = &mut history.people;
            shared.rows.store(survivors.len(), Relaxed);
            shared.records.store(records, Relaxed);
            shared.grow(people.len(), 0)?;
            // A small run takes short waves, so that its harvests are used again instead of faulting in more memory.
            let size = (done + (people.len() - next) as f64 + awaited) as usize;
            let wave = (size / (8 * BLOCK)).clamp(WAVE[0], WAVE[1]);
            let end = people.len().min(next + wave * BLOCK);
            let blocks = if next < end {
                self.live(&shared, people, next..end, team)?
            } else {
                let wave: Vec<_> = slices.by_ref().take(wave * BLOCK / (LANES * PIECE)).collect();
                if wave.is_empty() {
                    break;
                }
                awaited -= wave.iter().map(|slice| slice.pieces.clone().count() * PIECE).sum::<usize>() as f64;
                self.hire(people, wave.len(), team);
                team.each(&mut self.workers, wave.iter().zip(&mut self.harvests), |worker, (slice, harvest)| {
                    worker.enter(&shared, slice, harvest, &mut Pulse::new(team.control))
                })?;
                wave.len()
            };
            records += self.gather(history, blocks, team)?;
            done += (end - next) as f64;
            next = end;
            let people = &mut history.people;
            if job.reports {
                team.control.report(done / (done + (people.len() - next) as f64 + awaited));
            }
            team.control.check()?;
            if job.keep == Keep::Alive && 2 * next >= people.len() {
                let living: Vec<u32> = (0..next as u32).filter(|&row| people.death[row as usize].is_nan()).collect();
                if !living.is_empty() {
                    survivors.append(&people.take(&living));
                    job.room.check(survivors.len(), 0)?;
                }
                people.drop_first(std::mem::take(&mut next));
            }
        }
        if job.keep == Keep::Alive {
            survivors.count_on_from(history.people.ids.offset);
            history.people = survivors;
        }
        job.finish(history, job.span.until, job.model.rules.len());
        Ok(self.outcome(job))
    }

    /// Leaves with the model what its next run can use.
    pub fn retire(mut self, job: &Job) {
        timing::remember(job, self.workers.swap_remove(0).timings);
    }

    /// Readies a worker for each thread and a harvest for each of `blocks`.
    fn hire(&mut self, people: &People, blocks: usize, team: &Team) {
        while self.workers.len() < team.threads.min(blocks) {
            let mut worker = self.workers[0].clone();
            worker.reset();
            self.workers.push(worker);
        }
        self.harvests.resize_with(self.harvests.len().max(blocks), || Harvest {
            newcomers: people.like(),
            ..Harvest::default()
        });
        for harvest in &mut self.harvests[..blocks] {
            harvest.newcomers.drop_first(harvest.newcomers.len());
            harvest.counted = (0, 0);
            harvest.log.clear();
            if harvest.observed.is_empty() {
                self.workers[0].spells.reset(&mut harvest.observed);
            }
        }
    }

    /// Follows the lives of `rows`, and returns how many blocks they make.
    fn live(
        &mut self,
        shared: &Shared,
        people: &mut People,
        rows: std::ops::Range<usize>,
        team: &Team,
    ) -> Result<usize> {
        let count = rows.len().div_ceil(BLOCK);
        self.hire(people, count, team);
        let People { ids, birth, death, cause, entry, origin, keys, traits, .. } = people;
        let mut traits: Vec<_> =
            traits.iter_mut().map(|column| column.chunks_mut(rows.clone(), BLOCK).into_iter()).collect();
        let ends = death[rows.clone()].chunks_mut(BLOCK).zip(cause[rows.clone()].chunks_mut(BLOCK));
        let blocks = ends.zip(&mut self.harvests).enumerate().map(|(k, ((death, cause), harvest))| {
            let traits = traits.iter_mut().filter_map(Iterator::next).collect();
            (Block { first: rows.start + k * BLOCK, ids, birth, entry, origin, keys, death, cause, traits }, harvest)
        });
        team.each(&mut self.workers, blocks, |worker, (block, harvest)| {
            worker.follow(shared, block, harvest, &mut Pulse::new(team.control))
        })?;
        Ok(count)
    }

    /// Adds what the first `blocks` harvests hold to the history, and returns how many records that is.
    fn gather(&mut self, history: &mut History, blocks: usize, team: &Team) -> Result<usize> {
        let harvests = &mut self.harvests[..blocks];
        let mut records = 0;
        for harvest in harvests.iter_mut().filter(|harvest| !harvest.log.is_empty()) {
            records += harvest.log.len();
            match history.log.last_mut() {
                Some(last) if last.len() + harvest.log.len() < BLOCK => last.append(&mut harvest.log),
                _ => history.log.push(std::mem::take(&mut harvest.log)),
            }
        }
        if let [only] = harvests {
            history.people.append(&only.newcomers);
            return Ok(records);
        }
        let newcomers: Vec<&People> = harvests.iter().map(|harvest| &harvest.newcomers).collect();
        team.each(&mut vec![(); team.threads], history.people.appenders(&newcomers).into_iter(), |_, append| {
            append();
            Ok(())
        })?;
        Ok(records)
    }

    fn outcome(&mut self, job: &Job) -> Outcome {
        let mut counts = Counts::new(job.model.rules.len());
        self.workers.iter_mut().for_each(|worker| worker.add_counts(job, &mut counts));
        let spells = &self.workers[0].spells;
        let mut changes = Vec::new();
        spells.reset(&mut changes);
        for harvest in &self.harvests {
            changes.iter_mut().zip(&harvest.observed).for_each(|(all, part)| all.merge(part));
        }
        Outcome { counts, times: spells.watch.times.clone(), sums: spells.accumulate(&changes), stopped: false }
    }
}

#[cfg(test)]
mod tests {
    use crate::{Event, Model, Options, Population, Timing};

    #[test]
    fn many_small_entries_reserve_few_rows() {
        let events = (0..40).map(|k| Event::entry(Timing::total_rate(13.0)).named(&format!("entry{k}")));
        let options = Options::until(10.0).seed(1);
        let run = Model::new([], events, None).unwrap().simulate(Population::new(0), &options).unwrap();
        assert!(run.history.people.birth.capacity() < 3 * 40 * 13 * 10);
    }
}
