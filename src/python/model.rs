//! Events and models, and the calls that run them.

use pyo3::prelude::*;

use super::columns::{self, GivenPopulation, Taken};
use super::expr::PyExpr;
use super::interruptible;
use super::run::{PyOptions, PyRun, params, wrapped};
use crate::engine::Origin;
use crate::engine::ensemble::{Batch, Ensemble};
use crate::engine::options::Keep;
use crate::expr::json::{self, Reader, Writer};
use crate::model::event::{Definition, Event};
use crate::model::{Model, Trait};

#[pyclass(name = "Event", module = "ibmpop._core", frozen, from_py_object)]
#[derive(Clone)]
pub struct PyEvent(Event);

#[pymethods]
impl PyEvent {
    /// From the JSON of a definition that names its expressions by their places in `exprs`.
    #[new]
    fn new(definition: &str, exprs: Vec<PyExpr>) -> PyResult<Self> {
        let exprs = Reader::from(exprs.into_iter().map(|expr| expr.0).collect::<Vec<_>>());
        Ok(Self(Event(json::parse::<Definition<usize>>(definition)?.map(|&place| exprs.get(place))?)))
    }

    #[staticmethod]
    fn from_json(text: &str) -> PyResult<Self> {
        let (definition, nodes): (Definition<usize>, _) = json::parse(text)?;
        let exprs = Reader::new(nodes)?;
        Ok(Self(Event(definition.map(|&place| exprs.get(place))?)))
    }

    fn to_json(&self) -> PyResult<String> {
        let mut writer = Writer::default();
        let definition = self.0.0.map(|expr| writer.add(expr))?;
        Ok(json::print(&(definition, writer.nodes))?)
    }

    fn doubt(&self) -> Option<String> {
        self.0.doubt()
    }

    fn __str__(&self) -> String {
        self.0.to_string()
    }
}

#[pyclass(name = "Model", module = "ibmpop._core", frozen)]
pub struct PyModel(pub Model);

/// What a run starts from.
#[derive(FromPyObject)]
pub enum Start<'py> {
    Run(Bound<'py, PyRun>),
    Population(GivenPopulation<'py>),
}

impl<'py> Start<'py> {
    /// The origin, which borrows from `held`.
    pub fn origin<'a>(self, held: &'a mut Option<Bound<'py, PyRun>>) -> Origin<'a> {
        match self {
            Self::Run(run) => Origin::Run(&held.insert(run).get().0),
            Self::Population(given) => Origin::Population(columns::population(given)),
        }
    }
}

/// Part of an ensemble: the replicates of each scenario, whether they are paired, the numbers of the
/// first run and of the one after the last, and the scenarios that those runs need.
#[derive(FromPyObject)]
struct Part(u64, bool, u64, u64, Vec<Vec<(String, PyExpr)>>);

impl Part {
    fn split(self) -> (Ensemble, std::ops::Range<u64>) {
        let Self(replicates, paired, first, end, scenarios) = self;
        let (scenarios, replicates) = (scenarios.into_iter().map(params).collect(), replicates.max(1));
        (Ensemble { replicates, scenarios, paired, first_scenario: first / replicates }, first..end.max(first))
    }
}

#[pymethods]
impl PyModel {
    #[new]
    fn new(traits: &str, events: Vec<PyEvent>, age_max: Option<f64>) -> PyResult<Self> {
        let traits: Vec<(String, Trait)> = json::parse(traits)?;
        let traits = traits.iter().map(|(name, ty)| (name.as_str(), ty.clone()));
        Ok(Self(Model::new(traits, events.into_iter().map(|event| event.0), age_max)?))
    }

    #[staticmethod]
    fn from_json(text: &str) -> PyResult<Self> {
        Ok(Self(Model::from_json(text)?))
    }

    fn to_json(&self) -> PyResult<String> {
        Ok(self.0.to_json()?)
    }

    fn traits(&self) -> Vec<String> {
        self.0.parts.traits.iter().map(|(name, _)| name.clone()).collect()
    }

    fn defaults(&self) -> Vec<(String, PyExpr)> {
        wrapped(&self.0.checked.defaults)
    }

    /// The facts under their headings, and each event's name, timing and effect.
    fn summary(&self) -> (Vec<(&'static str, String)>, Vec<[String; 3]>) {
        let events = self.0.parts.events.iter().map(|event| (event.0.name.clone(), event.describe()));
        (self.0.facts(), events.map(|(name, [timing, effect])| [name, timing, effect]).collect())
    }

    fn __str__(&self) -> String {
        self.0.to_string()
    }

    fn simulate(
        &self,
        py: Python<'_>,
        start: Start,
        options: &PyOptions,
        progress: Option<Py<PyAny>>,
    ) -> PyResult<PyRun> {
        let mut held = None;
        let origin = start.origin(&mut held);
        interruptible(py, progress, |poll| Ok(PyRun(self.0.run_from(origin, &options.0, Some(poll))?)))
    }

    /// The series of some runs of an ensemble.
    fn series<'py>(
        &self,
        py: Python<'py>,
        start: Start,
        options: &PyOptions,
        part: Part,
        progress: Option<Py<PyAny>>,
    ) -> PyResult<Vec<Taken<'py>>> {
        let (mut held, (ensemble, numbers)) = (None, part.split());
        let origin = start.origin(&mut held);
        let series = interruptible(py, progress, |poll| {
            Ok(Batch::new(&self.0, origin, &options.0, &ensemble, Keep::Alive)?.series(numbers, Some(poll))?)
        });
        Ok(columns::frame(py, series?))
    }

    /// Calls `visit` with the scenario, the replicate and the result of some runs of an ensemble, in order.
    fn visit(
        &self,
        start: Start,
        options: &PyOptions,
        part: Part,
        visit: Bound<PyAny>,
        progress: Option<Py<PyAny>>,
    ) -> PyResult<()> {
        let (mut held, (ensemble, numbers)) = (None, part.split());
        let (py, origin, visit) = (visit.py(), start.origin(&mut held), visit.unbind());
        interruptible(py, progress, |poll| {
            let batch = Batch::new(&self.0, origin, &options.0, &ensemble, Keep::History)?;
            batch.visit(numbers, poll, |first, runs| {
                Python::attach(|py| {
                    (first..).zip(runs).try_for_each(|(k, run)| visit.call1(py, (batch.place(k), PyRun(run))).map(drop))
                })
            })
        })
    }
}
