//! The native module `ibmpop._core`: it converts, releases the GIL and maps errors, and nothing else.

#[cfg(target_os = "linux")]
mod allocator;
mod approx;
mod arrow;
mod columns;
mod expr;
mod model;
mod run;
mod tables;

use std::sync::{Mutex, PoisonError};

use pyo3::exceptions::PyKeyboardInterrupt;
use pyo3::prelude::*;

use crate::engine::control::Poll;
use crate::error::{Error, ErrorKind};

mod exceptions {
    pyo3::import_exception!(ibmpop._errors, ModelError);
    pyo3::import_exception!(ibmpop._errors, DataError);
    pyo3::import_exception!(ibmpop._errors, SimulationError);
    pyo3::import_exception!(ibmpop._errors, LimitError);
}

impl From<Error> for PyErr {
    fn from(error: Error) -> Self {
        let message = error.to_string();
        match error.kind() {
            ErrorKind::Model => exceptions::ModelError::new_err(message),
            ErrorKind::Data => exceptions::DataError::new_err(message),
            ErrorKind::Simulation => exceptions::SimulationError::new_err(message),
            ErrorKind::Limit => exceptions::LimitError::new_err(message),
            ErrorKind::Interrupted => PyKeyboardInterrupt::new_err(()),
        }
    }
}

/// Does `work` without the GIL. Its poll handles signals and calls `progress`; what these raise is raised here.
fn interruptible<T: Send>(
    py: Python<'_>,
    progress: Option<Py<PyAny>>,
    work: impl FnOnce(Poll) -> PyResult<T> + Send,
) -> PyResult<T> {
    let raised = Mutex::new(None);
    let poll = |share: f64| {
        let polled = Python::attach(|py| {
            py.check_signals()?;
            progress.as_ref().map(|progress| progress.call1(py, (share,))).transpose()
        });
        polled.map_err(|error| *raised.lock().unwrap_or_else(PoisonError::into_inner) = Some(error)).is_ok()
    };
    let result = py.detach(|| work(&poll));
    raised.into_inner().unwrap_or_else(PoisonError::into_inner).map_or(result, Err)
}

#[pymodule]
fn _core(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<expr::PyExpr>()?;
    module.add_class::<model::PyEvent>()?;
    module.add_class::<model::PyModel>()?;
    module.add_class::<run::PyOptions>()?;
    module.add_class::<run::PyRun>()?;
    module.add_function(wrap_pyfunction!(run::fresh_seed, module)?)?;
    approx::register(module)?;
    tables::register(module)
}
