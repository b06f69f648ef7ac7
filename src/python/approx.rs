//! The bindings of the large-population limits.

use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1, ToPyArray};
use pyo3::prelude::*;

use super::columns::{self, Taken};
use super::interruptible;
use super::model::{PyModel, Start};
use super::run::PyOptions;
use crate::approx::chain::Chain;
use crate::approx::fluid::Fluid;
use crate::approx::steps::{Scheme, paths};
use crate::approx::{System, admit_steady};
use crate::engine::control::{Control, Pulse};
use crate::error::{Result, error};

type Out<'py, T = f64> = Bound<'py, PyArray1<T>>;
type In<'py> = PyReadonlyArray1<'py, f64>;

/// Does `work` without the GIL, and stops it at a signal.
fn pulsing<T: Send>(py: Python<'_>, work: impl FnOnce(&mut Pulse) -> Result<T> + Send) -> PyResult<T> {
    interruptible(py, None, |poll| Ok(work(&mut Pulse::new(&Control::new(Some(poll))))?))
}

fn sized<'a>(values: &'a In, size: usize) -> PyResult<&'a [f64]> {
    let values = values.as_slice()?;
    if values.len() == size { Ok(values) } else { Err(error!(Data, "{size} numbers are needed").into()) }
}

/// The equations of the mean field and of the noise around it. Matrices are flat, by rows.
#[pyclass(name = "Fluid", module = "ibmpop._core")]
struct PyFluid(Fluid);

impl PyFluid {
    fn point<'a>(&self, counts: &'a In) -> PyResult<&'a [f64]> {
        sized(counts, self.0.system.counts.len())
    }
}

#[pymethods]
impl PyFluid {
    /// With `steady`, a model that reads the time is refused.
    #[new]
    fn new(py: Python<'_>, model: &PyModel, start: Start, options: &PyOptions, steady: bool) -> PyResult<Self> {
        let mut held = None;
        let origin = start.origin(&mut held);
        pulsing(py, |pulse| {
            if steady {
                admit_steady(&model.0, &options.0)?;
            }
            let mut system = System::new(&model.0, origin, &options.0, true, pulse)?;
            system.readout.allow_fractions();
            Ok(Self(Fluid::new(system)))
        })
    }

    fn counts<'py>(&self, py: Python<'py>) -> Out<'py> {
        self.0.system.counts.to_pyarray(py)
    }

    fn breaks(&self, py: Python<'_>) -> PyResult<Vec<f64>> {
        pulsing(py, |pulse| self.0.system.breaks(pulse))
    }

    fn check(&mut self, time: f64, counts: In) -> PyResult<()> {
        Ok(self.0.check(time, self.point(&counts)?)?)
    }

    fn drift<'py>(&mut self, time: f64, counts: In<'py>) -> PyResult<Out<'py>> {
        Ok(self.0.drift(time, self.point(&counts)?).into_pyarray(counts.py()))
    }

    fn jacobian<'py>(&mut self, time: f64, counts: In<'py>) -> PyResult<Out<'py>> {
        let (py, counts) = (counts.py(), self.point(&counts)?);
        Ok(pulsing(py, |pulse| self.0.jacobian(time, counts, pulse))?.into_pyarray(py))
    }

    fn gradients<'py>(&mut self, time: f64, counts: In<'py>) -> PyResult<Out<'py>> {
        let (py, counts) = (counts.py(), self.point(&counts)?);
        Ok(pulsing(py, |pulse| self.0.gradients(time, counts, pulse))?.into_pyarray(py))
    }

    fn noise<'py>(&mut self, time: f64, counts: In<'py>, even: bool) -> PyResult<Out<'py>> {
        let (py, counts) = (counts.py(), self.point(&counts)?);
        Ok(pulsing(py, |pulse| self.0.noise(time, counts, even, pulse))?.into_pyarray(py))
    }

    /// The observed columns, for the counts at each of `times`.
    fn series<'py>(&self, times: Vec<f64>, counts: In<'py>) -> PyResult<Vec<Taken<'py>>> {
        let (py, counts) = (counts.py(), sized(&counts, times.len() * self.0.system.counts.len())?);
        Ok(columns::frame(py, pulsing(py, |pulse| self.0.system.series(times, counts, pulse))?))
    }
}

/// The states and the generator of the master equation.
#[pyclass(name = "Chain", module = "ibmpop._core")]
struct PyChain(Chain);

#[pymethods]
impl PyChain {
    #[new]
    fn new(py: Python<'_>, model: &PyModel, start: Start, options: &PyOptions, most: Option<u64>) -> PyResult<Self> {
        let mut held = None;
        let origin = start.origin(&mut held);
        pulsing(py, |pulse| {
            Ok(Self(Chain::new(System::new(&model.0, origin, &options.0, false, pulse)?, most, pulse)?))
        })
    }

    fn observes_time(&self) -> bool {
        self.0.system.readout.reads_time()
    }

    /// The rows of the generator's entries, and where each column starts.
    fn pattern<'py>(&self, py: Python<'py>) -> (Out<'py, i32>, Out<'py, i32>) {
        (self.0.targets.to_pyarray(py), self.0.starts.to_pyarray(py))
    }

    fn breaks(&self, py: Python<'_>) -> PyResult<Vec<f64>> {
        pulsing(py, |pulse| self.0.system.breaks(pulse))
    }

    fn generator<'py>(&mut self, py: Python<'py>, time: f64) -> PyResult<Out<'py>> {
        Ok(pulsing(py, |pulse| self.0.generator(time, pulse).map(<[f64]>::to_vec))?.into_pyarray(py))
    }

    fn slope<'py>(&mut self, time: f64, law: In<'py>, stiff: bool) -> PyResult<Out<'py>> {
        let (py, law) = (law.py(), sized(&law, self.0.len() + 1)?);
        Ok(pulsing(py, |pulse| self.0.slope(time, law, stiff, pulse))?.into_pyarray(py))
    }

    fn check(&mut self, time: f64, probability: In) -> PyResult<()> {
        let (py, probability) = (probability.py(), sized(&probability, self.0.len() + 1)?);
        pulsing(py, |pulse| self.0.check(time, probability, pulse))
    }

    /// The observed columns in every state.
    fn series<'py>(&self, py: Python<'py>, time: f64) -> PyResult<Vec<Taken<'py>>> {
        let chain = &self.0;
        Ok(columns::frame(py, pulsing(py, |pulse| chain.system.series(vec![time; chain.len()], &chain.states, pulse))?))
    }
}

/// `n` paths over steps of `dt`: leaps, or else the diffusion.
#[pyfunction]
fn stepped_paths<'py>(
    py: Python<'py>,
    model: &PyModel,
    start: Start,
    options: &PyOptions,
    steps: (bool, f64, u64),
    progress: Option<Py<PyAny>>,
) -> PyResult<Vec<Taken<'py>>> {
    let (mut held, (leaps, dt, n)) = (None, steps);
    let origin = start.origin(&mut held);
    let frame = interruptible(py, progress, |poll| {
        let control = Control::new(Some(poll));
        let mut system = System::new(&model.0, origin, &options.0, false, &mut Pulse::new(&control))?;
        if !leaps {
            system.readout.allow_fractions();
        }
        Ok(paths(&system, (if leaps { Scheme::Leap } else { Scheme::Diffusion }, dt), n, &options.0, &control)?)
    });
    Ok(columns::frame(py, frame?))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<PyFluid>()?;
    module.add_class::<PyChain>()?;
    module.add_function(wrap_pyfunction!(stepped_paths, module)?)
}
