//! The options and the result of a run.

use numpy::IntoPyArray;
use pyo3::prelude::*;
use pyo3::types::PyBytes;

use super::columns::{self, Taken, borrowed};
use super::expr::PyExpr;
use crate::engine::options::{Keep, Options};
use crate::engine::run::Run;
use crate::error::error;
use crate::expr::lower::Params;
use crate::population::Column;
use crate::population::views::Frame;

pub fn params(pairs: Vec<(String, PyExpr)>) -> Params {
    pairs.into_iter().map(|(name, value)| (name, value.0)).collect()
}

pub fn wrapped(params: &Params) -> Vec<(String, PyExpr)> {
    params.iter().map(|(name, value)| (name.clone(), PyExpr(value.clone()))).collect()
}

#[pyfunction]
pub fn fresh_seed() -> PyResult<u64> {
    Ok(crate::random::fresh_seed()?)
}

#[pyclass(name = "Options", module = "ibmpop._core", frozen)]
pub struct PyOptions(pub Options);

#[pymethods]
impl PyOptions {
    #[new]
    #[allow(clippy::too_many_arguments)]
    fn new(
        until: f64,
        start: Option<f64>,
        given: Vec<(String, PyExpr)>,
        seed: u64,
        replicate: u64,
        threads: Option<usize>,
        observe: Vec<(String, PyExpr)>,
        times: Option<Vec<f64>>,
        stop: Option<PyExpr>,
        disable: Vec<String>,
        history: bool,
        max_population: Option<usize>,
    ) -> Self {
        let (params, seed, stop) = (params(given), Some(seed), stop.map(|stop| stop.0));
        let observe = observe.into_iter().map(|(name, value)| (name, value.0)).collect();
        let keep = if history { Keep::History } else { Keep::Alive };
        Self(Options {
            until,
            start,
            params,
            seed,
            replicate,
            threads,
            observe,
            times,
            stop,
            disable,
            keep,
            max_population,
        })
    }
}

#[pyclass(name = "Run", module = "ibmpop._core", frozen)]
pub struct PyRun(pub Run);

impl PyRun {
    fn view<'py>(
        &self,
        py: Python<'py>,
        make: impl FnOnce(&Run) -> crate::Result<Frame> + Send,
    ) -> PyResult<Vec<Taken<'py>>> {
        Ok(columns::frame(py, py.detach(|| make(&self.0))?))
    }
}

#[pymethods]
impl PyRun {
    /// The start, the time reached, the seed, the seconds taken, whether it stopped, and its number of rows.
    fn facts(&self) -> (f64, f64, u64, f64, bool, usize) {
        let run = &self.0;
        (run.start(), run.time(), run.seed(), run.seconds, run.stopped(), run.history.people.len())
    }

    /// How many are alive at the end.
    fn alive(&self) -> usize {
        let people = &self.0.history.people;
        (0..people.len()).filter(|&row| people.death[row].is_nan() && people.arrival(row) <= self.0.time()).count()
    }

    fn params(&self) -> Vec<(String, PyExpr)> {
        wrapped(&self.0.params)
    }

    /// The columns of everyone, borrowed where they can be. `entry` may stop short, and `parent` start late.
    fn population<'py>(owner: &Bound<'py, Self>) -> Vec<Taken<'py>> {
        let (py, history) = (owner.py(), &owner.get().0.history);
        let (people, owner) = (&history.people, owner.as_any());
        let (mut ids, (names, codes)) = (Vec::with_capacity(people.len()), history.names());
        ids.extend_from_slice(&people.ids.listed);
        ids.extend((ids.len() as i64..people.len() as i64).map(|row| people.ids.offset.wrapping_add(row)));
        let causes = codes.into_iter().map(|code| names.get(code as usize).cloned()).collect();
        // SAFETY: the class is frozen, so nothing changes or moves the history while `owner` lives.
        unsafe {
            let own = [
                ("id", ids.into_pyarray(py).into_any(), None),
                ("birth", borrowed(&people.birth, owner), None),
                ("death", borrowed(&people.death, owner), None),
                ("cause", borrowed(&people.cause, owner), Some(causes)),
                ("entry", borrowed(&people.entry, owner), None),
                ("out", history.out().into_pyarray(py).into_any(), None),
                ("parent", borrowed(&people.parent, owner), None),
            ];
            let traits = history.traits.iter().zip(&people.traits).map(|((name, _), column)| match column {
                Column::Bool(values) => (name.as_str(), borrowed(values, owner), None),
                Column::Int(values) => (name.as_str(), borrowed(values, owner), None),
                Column::Float(values) => (name.as_str(), borrowed(values, owner), None),
                Column::Category { codes, labels } => (name.as_str(), borrowed(codes, owner), columns::named(labels)),
            });
            own.into_iter().chain(traits).map(|(name, values, labels)| (name.into(), values, labels)).collect()
        }
    }

    fn at<'py>(&self, py: Python<'py>, time: f64) -> PyResult<Vec<Taken<'py>>> {
        self.view(py, |run| run.at(time))
    }

    fn events<'py>(&self, py: Python<'py>) -> PyResult<Vec<Taken<'py>>> {
        self.view(py, Run::events)
    }

    fn spells<'py>(&self, py: Python<'py>) -> PyResult<Vec<Taken<'py>>> {
        self.view(py, Run::spells)
    }

    fn before<'py>(&self, py: Python<'py>, names: Option<Vec<String>>) -> PyResult<Vec<Taken<'py>>> {
        self.view(py, |run| run.whole("tables of events")?.before(names.as_deref()))
    }

    fn series<'py>(&self, py: Python<'py>) -> Vec<Taken<'py>> {
        columns::frame(py, self.0.series().clone())
    }

    fn stats<'py>(&self, py: Python<'py>) -> Vec<Taken<'py>> {
        columns::frame(py, self.0.stats().clone())
    }

    /// The run but for its parameters, behind the release that can read it.
    fn to_bytes<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyBytes>> {
        let bytes = py.detach(|| postcard::to_stdvec(&(env!("CARGO_PKG_VERSION"), &self.0)));
        Ok(PyBytes::new(py, &bytes.map_err(|cause| error!(Data, "the run cannot be pickled: {cause}"))?))
    }

    #[staticmethod]
    fn from_bytes(bytes: &[u8], given: Vec<(String, PyExpr)>) -> PyResult<Self> {
        let unreadable = |_| error!(Data, "this pickle is not that of a run");
        let (release, rest): (&str, _) = postcard::take_from_bytes(bytes).map_err(unreadable)?;
        if release != env!("CARGO_PKG_VERSION") {
            return Err(
                error!(Data, "the run was pickled by ibmpop {release}; open it there and save its frames").into()
            );
        }
        let mut run: Run = postcard::from_bytes(rest).map_err(unreadable)?;
        run.params = params(given);
        Ok(Self(run))
    }
}
