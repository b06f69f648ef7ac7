//! The limits of large populations. `docs/approximations.md` gives the mathematics.
//!
//! A model that is `admit`ted is `reduce`d to classes and transitions, whose `rates` are formulas of
//! the counts and the time. On these stand the `fluid` equations, the fixed `steps` and the `chain`
//! of the master equation. The integrators are the caller's.

mod admit;
mod branch;
mod breaks;
pub(crate) mod chain;
pub(crate) mod fluid;
mod observe;
mod outcomes;
mod rates;
mod reduce;
mod slopes;
mod soften;
pub(crate) mod steps;
mod terms;

use std::sync::Arc;

use crate::engine::control::Pulse;
use crate::engine::options::Options;
use crate::engine::{Origin, resolve};
use crate::error::{Result, bail, number};
use crate::model::Model;
use crate::model::check::Checked;
use crate::population::people::People;
pub(crate) use admit::admit_steady;
pub(crate) use observe::Readout;
use reduce::Network;
use terms::Classes;

/// In the fluid equations, what would stop dead when a class empties fades out below this count instead.
const TRACE: f64 = 1e-6;

/// A model, a population and what is observed, all in terms of classes.
pub struct System {
    model: Arc<Checked>,
    network: Network,
    /// The count of each class at the start.
    pub counts: Vec<f64>,
    pub start: f64,
    until: f64,
    pub times: Vec<f64>,
    pub readout: Readout,
}

impl System {
    /// With `fluid`, the rates are made continuous between whole counts, as an integrator needs them.
    pub fn new(model: &Model, origin: Origin, options: &Options, fluid: bool, pulse: &mut Pulse) -> Result<Self> {
        admit::admit(model, options)?;
        let (history, inherited) = origin.open(model, options)?;
        let (model, watch, _) = resolve(model, options, history.time, &inherited)?;
        let (classes, mut counts) = census(&history.people, history.time, pulse)?;
        let network = Network::new(&model, classes, fluid, pulse)?;
        counts.resize(network.classes.len(), 0.0);
        let (times, readout) = (watch.times.clone(), Readout::new(watch, &network.classes, pulse)?);
        Ok(Self { model, network, counts, start: history.time, until: options.until, times, readout })
    }

    /// The times at which an integrator must stop, lest it step over a jump or a pulse of a rate.
    pub fn breaks(&self, pulse: &mut Pulse) -> Result<Vec<f64>> {
        breaks::find(&self.network.graph, &self.network.outputs, self.start, self.until, pulse)
    }
}

/// The classes of the living, in an order that does not depend on that of the rows, and their counts.
fn census(people: &People, start: f64, pulse: &mut Pulse) -> Result<(Classes, Vec<f64>)> {
    let (mut met, mut counts, mut traits) = (Classes::default(), Vec::new(), Vec::new());
    for row in (0..people.len()).filter(|&row| people.death[row].is_nan()) {
        if people.arrival(row) > start {
            bail!(
                Data,
                "row {row} of the population joins at {}, after the start at {}, but ibm.approx schedules nothing",
                number(people.arrival(row)),
                number(start)
            );
        }
        traits.clear();
        traits.extend(people.traits.iter().map(|column| column.get(row) as u32));
        let class = met.place(&traits)?;
        counts.resize(met.len(), 0.0);
        counts[class] += 1.0;
        pulse.beat(1)?;
    }
    let mut order: Vec<usize> = (0..met.len()).collect();
    order.sort_by_key(|&class| met.traits(class));
    let mut classes = Classes::default();
    order.iter().try_for_each(|&class| classes.place(met.traits(class)).map(drop))?;
    Ok((classes, order.into_iter().map(|class| counts[class]).collect()))
}
