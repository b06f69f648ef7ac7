//! The observed columns, from the counts of the classes.

use std::cell::Cell;

use super::System;
use super::rates::{Witness, at};
use super::slopes::Slopes;
use super::terms::{Classes, Scene, Terms};
use crate::engine::control::Pulse;
use crate::engine::fault;
use crate::engine::observe::{Observer, Watch};
use crate::error::{Result, bail, number};
use crate::expr::graph::{Graph, Id, Var, reads};
use crate::expr::lower::Type;
use crate::expr::tape::Evaluator;
use crate::population::views::Frame;

pub struct Readout {
    observer: Observer,
    graph: Graph,
    /// The formulas of the columns.
    columns: Vec<Id>,
    /// The sums that the columns read. Each thread clones it.
    pub(super) sums: Evaluator,
}

impl Readout {
    pub(super) fn new(watch: Watch, classes: &Classes, pulse: &mut Pulse) -> Result<Self> {
        let mut terms = Terms::new(&watch.graph, classes.clone(), false, pulse);
        let mut formulas = |roots: Vec<Id>| -> Result<Vec<Id>> {
            roots.into_iter().map(|root| terms.formula(root, &Scene::default())).collect()
        };
        let (columns, sums) = (formulas(watch.roots())?, formulas(watch.sums.iter().map(|sum| sum.0).collect())?);
        let graph = terms.graph;
        Ok(Self { sums: Evaluator::new(&graph, &sums), graph, columns, observer: Observer::new(watch) })
    }

    pub fn reads_time(&self) -> bool {
        self.columns.iter().any(|&id| self.graph.reads(id, reads::TIME))
    }

    pub(super) fn width(&self) -> usize {
        self.observer.watch.sums.len() + self.columns.len()
    }

    pub(super) fn slopes(&self) -> Slopes {
        Slopes::new(&self.graph, &self.columns)
    }

    /// Lets the columns of ints hold fractions, as they must where the counts do.
    pub fn allow_fractions(&mut self) {
        let columns =
            std::sync::Arc::get_mut(&mut self.observer.watch).into_iter().flat_map(|watch| &mut watch.columns);
        columns.filter(|column| column.2 == Type::INT).for_each(|column| column.2 = Type::FLOAT);
    }

    /// `time` and the columns, from the sums of each row.
    pub(super) fn frame(&self, times: Vec<f64>, sums: &[f64]) -> Result<Frame> {
        self.observer.clone().series(times, sums)
    }
}

impl System {
    /// Adds the sums of one row to `rows`, with a clone of the readout's evaluator.
    pub(super) fn record(&self, sums: &mut Evaluator, time: f64, counts: &[f64], rows: &mut Vec<f64>) -> Result<()> {
        let (watch, classes) = (&*self.readout.observer.watch, &self.network.classes);
        sums.run(at(time, counts));
        for (k, &(sum, weight)) in watch.sums.iter().enumerate() {
            if !sums.value(k).is_finite() {
                let witness = Witness { graph: &watch.graph, classes, counts, time, i: None, j: Cell::new(None) };
                let cause = if witness.input(Var::Sum(sum)).is_nan() {
                    fault::cause(&watch.graph, &watch.sources, weight, &mut |var| witness.input(var))
                } else {
                    "a term is infinite".into()
                };
                let who = classes.describe(witness.j.get(), "for", &self.model.traits);
                bail!(Simulation, "observe{who} at time {}: {cause}", number(time));
            }
            rows.push(sums.value(k));
        }
        Ok(())
    }

    /// `time` and the observed columns, for one row of `counts` at each of `times`.
    pub fn series(&self, times: Vec<f64>, counts: &[f64], pulse: &mut Pulse) -> Result<Frame> {
        let (mut sums, mut rows, width) = (self.readout.sums.clone(), Vec::new(), self.counts.len());
        for (row, &time) in times.iter().enumerate() {
            self.record(&mut sums, time, &counts[row * width..][..width], &mut rows)?;
            pulse.beat(1 + width / 8)?;
        }
        self.readout.frame(times, &rows)
    }
}
