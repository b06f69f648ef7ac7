//! The counts as a Markov chain: the states that can be reached, and the generator of the master equation.

use std::collections::hash_map::Entry;

use rustc_hash::FxHashMap;

use super::System;
use super::outcomes::Outcomes;
use super::rates::{Rates, usable};
use crate::engine::control::Pulse;
use crate::error::{Error, Result, bail, error, number};
use crate::expr::column::{Columns, LANES};
use crate::expr::graph::Var;
use crate::expr::interval::Interval;
use crate::expr::tape::Evaluator;
use crate::math::Tally;
use crate::random::mix;

const MAX_STATES: usize = 1_000_000;
/// The most counts in all states together, and the most entries of the generator.
const MAX_CELLS: usize = 1 << 25;
/// A state with less probability than this may be there by an integrator's error alone.
const NEGLIGIBLE: f64 = 1e-12;

/// The generator is held by columns, one for each state, each starting with its diagonal. State 0 is the
/// first one, and after the last comes one more, which keeps whatever passes `max_count`.
pub struct Chain {
    pub system: System,
    /// The counts of each state.
    pub states: Vec<f64>,
    /// Where each column starts, and where the last ends.
    pub starts: Vec<i32>,
    /// The row of each entry.
    pub targets: Vec<i32>,
    /// The outcome of each entry that is off the diagonal.
    causes: Vec<u32>,
    /// The entries, and the time at which they were worked out.
    entries: (Vec<f64>, Option<f64>),
    outcomes: Outcomes,
    rates: Rates,
    columns: Columns,
}

/// The refusal of a chain that has more than `found` states.
#[cold]
fn too_large(system: &System, found: &str, max_count: f64) -> Error {
    let gains = |sign: i64| {
        let mut jumps = system.network.jumps.iter();
        jumps.any(|jump| !jump.batches.is_empty() || sign * jump.change.iter().map(|entry| entry.1).sum::<i64>() > 0)
    };
    let (classes, size) = (system.counts.len(), system.counts.iter().sum::<f64>());
    let free = classes - usize::from(!gains(-1));
    let closed = if gains(1) { f64::INFINITY } else { (1..=free).map(|k| (size + k as f64) / k as f64).product() };
    let most = closed.min((max_count + 1.0).powi(classes as i32)).round();
    let size = match most {
        f64::INFINITY if gains(1) && max_count.is_infinite() => "the population can grow, perhaps without bound".into(),
        f64::INFINITY => "the counts allow over 1e308 states".into(),
        _ if most < 1e15 => format!("the counts allow up to {most} states"),
        _ => format!("the counts allow up to {most:.1e} states"),
    };
    let remedy = if max_count.is_finite() { "a lower" } else { "a" };
    error!(
        Limit,
        "the master equation is too large to solve, with more than {found}: {size}. Give {remedy} max_count, the most \
         individuals in one class, or use linear_noise or tau_leap"
    )
}

impl Chain {
    /// Finds the states that can be reached while no class passes `max_count`.
    pub fn new(system: System, max_count: Option<u64>, pulse: &mut Pulse) -> Result<Self> {
        let max_count = max_count.map_or(f64::INFINITY, |most| most as f64);
        if let Some(class) = system.counts.iter().position(|&count| count > max_count) {
            let who = system.network.classes.describe(Some(class), "with", &system.model.traits);
            let count = number(system.counts[class]);
            bail!(Data, "the population has {count} individuals{who}, more than max_count = {max_count}");
        }
        let ranges = Evaluator::new(&system.network.graph, &system.network.outputs);
        if ranges.tape().initial.len() * LANES > MAX_CELLS {
            return Err(too_large(&system, &format!("{} terms in its rates", MAX_CELLS / LANES), max_count));
        }
        let mut chain = Self {
            states: system.counts.clone(),
            starts: vec![0],
            targets: Vec::new(),
            causes: Vec::new(),
            entries: (Vec::new(), None),
            outcomes: Outcomes::new(&system.network.jumps),
            rates: Rates::new(&system),
            columns: Columns::new(ranges.tape(), |var| var != Var::Time),
            system,
        };
        chain.explore(ranges, max_count, pulse)?;
        Ok(chain)
    }

    /// The number of states, without the one beyond `max_count`.
    pub fn len(&self) -> usize {
        self.starts.len() - 2
    }

    fn varies(&self) -> bool {
        self.system.network.reads_time()
    }

    fn explore(&mut self, mut ranges: Evaluator, max_count: f64, pulse: &mut Pulse) -> Result<()> {
        const BEYOND: i32 = -1;
        let (system, varies, width) = (&self.system, self.varies(), self.system.counts.len());
        let (horizon, most) = (Interval::new(system.start, system.until), MAX_STATES.min(MAX_CELLS / width.max(1)));
        // A state is known by a random linear form of its counts, which a jump changes in constant time.
        // With 128 bits, the chance that any two states share one is below 1e-20.
        let salts: Vec<u128> = (0..width as u64).map(|k| u128::from(mix(1, k)) << 64 | u128::from(mix(2, k))).collect();
        let (mut keys, mut places) = (vec![0u128], FxHashMap::from_iter([(0, 0)]));
        let (mut counts, mut moved) = (system.counts.clone(), system.counts.clone());
        while let Some(&key) = keys.get(self.starts.len() - 1) {
            let state = self.starts.len() - 1;
            counts.copy_from_slice(&self.states[state * width..][..width]);
            moved.copy_from_slice(&counts);
            pulse.beat(self.rates.cost())?;
            if varies {
                ranges.bound(|var| if let Var::Slot(k) = var { Interval::point(counts[k as usize]) } else { horizon });
            } else {
                self.rates.check(system, system.start, &counts, true)?;
            }
            let range = |output| if varies { ranges.range(output) } else { Interval::point(self.rates.get(output)) };
            self.targets.push(state as i32);
            self.causes.push(0);
            for (k, jump) in system.network.jumps.iter().enumerate().filter(|(k, _)| range(*k).hi > 0.0) {
                let outcomes = self.outcomes.of(k, jump, range);
                for cause in
                    outcomes.ok_or_else(|| too_large(system, "a million ways for batches to fall", max_count))?
                {
                    let change = &self.outcomes.listed[cause].change;
                    let shift = |key: u128, &(class, by): &(usize, f64)| {
                        moved[class] += by;
                        key.wrapping_add(salts[class].wrapping_mul(by as i64 as u128))
                    };
                    let key = change.iter().fold(key, shift);
                    let target = match places.entry(key) {
                        _ if change.iter().any(|entry| moved[entry.0] > max_count) => BEYOND,
                        Entry::Occupied(known) => *known.get(),
                        Entry::Vacant(new) => {
                            self.states.extend_from_slice(&moved);
                            keys.push(key);
                            *new.insert(keys.len() as i32 - 1)
                        }
                    };
                    change.iter().for_each(|entry| moved[entry.0] = counts[entry.0]);
                    self.targets.push(target);
                    self.causes.push(cause as u32);
                    pulse.beat(1)?;
                    if keys.len() > most {
                        return Err(too_large(system, &format!("{most} states"), max_count));
                    } else if self.targets.len() > MAX_CELLS {
                        return Err(too_large(system, &format!("{MAX_CELLS} transitions"), max_count));
                    }
                }
            }
            self.starts.push(self.targets.len() as i32);
        }
        self.targets.iter_mut().filter(|target| **target == BEYOND).for_each(|target| *target = keys.len() as i32);
        self.starts.push(self.targets.len() as i32);
        Ok(())
    }

    /// Evaluates the rates of each block of states, and hands `visit` the chain and the block.
    fn sweep(
        &mut self,
        time: f64,
        pulse: &mut Pulse,
        mut visit: impl FnMut(&mut Self, std::ops::Range<usize>) -> Result<()>,
    ) -> Result<()> {
        let width = self.system.counts.len();
        self.columns.fix(|_| time);
        for first in (0..self.len()).step_by(LANES) {
            let block = first..self.len().min(first + LANES);
            self.columns.run(block.len(), |var, lanes| {
                let class = if let Var::Slot(class) = var { class as usize } else { 0 };
                lanes.iter_mut().zip(first..).for_each(|(lane, state)| *lane = self.states[state * width + class]);
            });
            visit(self, block)?;
            pulse.beat(16 * self.rates.cost())?;
        }
        Ok(())
    }

    /// The entries of the generator.
    pub fn generator(&mut self, time: f64, pulse: &mut Pulse) -> Result<&[f64]> {
        if self.entries.1.is_some_and(|known| known == time || !self.varies()) {
            return Ok(&self.entries.0);
        }
        let (mut entries, _) = std::mem::take(&mut self.entries);
        entries.resize(self.targets.len(), 0.0);
        self.sweep(time, pulse, |chain, block| {
            for (lane, state) in block.enumerate() {
                let (diagonal, end) = (chain.starts[state] as usize, chain.starts[state + 1] as usize);
                let (value, mut total) = (|output| usable(chain.columns.output(output)[lane]), 0.0);
                for (entry, &cause) in entries[diagonal..end].iter_mut().zip(&chain.causes[diagonal..end]).skip(1) {
                    *entry = chain.outcomes.listed[cause as usize].rate(&chain.system.network.jumps, value);
                    total += *entry;
                }
                entries[diagonal] = -total;
            }
            Ok(())
        })?;
        self.entries = (entries, Some(time));
        Ok(&self.entries.0)
    }

    /// The generator times `law`. With `stiff`, each flow leaves one state and reaches another to the last bit,
    /// or the rounding of fast flows that cancel would drown the slow ones.
    pub fn slope(&mut self, time: f64, law: &[f64], stiff: bool, pulse: &mut Pulse) -> Result<Vec<f64>> {
        self.generator(time, pulse)?;
        let columns = self.starts.windows(2).map(|ends| {
            let column = ends[0] as usize..ends[1] as usize;
            self.targets[column.clone()].iter().map(|&target| target as usize).zip(&self.entries.0[column])
        });
        if !stiff {
            let mut slope = vec![0.0; law.len()];
            for (column, &chance) in columns.zip(law) {
                column.for_each(|(target, rate)| slope[target] += rate * chance);
            }
            return Ok(slope);
        }
        let mut slope = vec![Tally::default(); law.len()];
        for (state, column) in columns.enumerate() {
            for (target, rate) in column.skip(1) {
                slope[target].change(rate * law[state], 1);
                slope[state].change(-rate * law[state], 1);
            }
        }
        Ok(slope.iter().map(Tally::value).collect())
    }

    /// Refuses a rate that is invalid in a state that has some `probability`.
    pub fn check(&mut self, time: f64, probability: &[f64], pulse: &mut Pulse) -> Result<()> {
        // Constant rates were checked as the states were found.
        if !self.varies() {
            return Ok(());
        }
        let (network, width) = (&self.system.network, self.system.counts.len());
        let outputs = 0..network.jumps.len() + network.checks.len();
        self.sweep(time, pulse, |chain, block| {
            for output in outputs.clone() {
                for (value, state) in chain.columns.output(output).iter().zip(block.clone()) {
                    if !(0.0..f64::INFINITY).contains(value) && probability[state] > NEGLIGIBLE {
                        chain.rates.check(&chain.system, time, &chain.states[state * width..][..width], true)?;
                    }
                }
            }
            Ok(())
        })
    }
}
