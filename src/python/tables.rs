//! The bindings of the tables and of `populate`.

use std::time::{Duration, Instant};

use numpy::{IntoPyArray, PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use super::arrow::Chunk;
use super::run::PyRun;
use crate::error::{Result, error};
use crate::math;
use crate::random::fresh_seed;
use crate::tables::{Census, Counter, Events, Exposure, Grid, Lives, check_size, poisson, populate};

type Out<'py, T> = Bound<'py, PyArray1<T>>;

/// The columns of [`Lives`]: Polars Series in one chunk each, and the groups as a NumPy array.
#[derive(FromPyObject)]
struct Columns<'py> {
    birth: Bound<'py, PyAny>,
    entry: Option<Bound<'py, PyAny>>,
    exit: Option<Bound<'py, PyAny>>,
    counted: Option<Bound<'py, PyAny>>,
    group: Option<PyReadonlyArray1<'py, u32>>,
}

impl Columns<'_> {
    /// Adds every row to `counter`, without the GIL but for a look at the signals now and then.
    fn fill<C: Counter + Send>(&self, mut counter: C) -> PyResult<C> {
        /// Short enough that the processor fetches the next rows while it counts these.
        const BATCH: usize = 128;
        let open = |series: &Option<Bound<'_, PyAny>>| series.as_ref().map(Chunk::new).transpose();
        let chunks = (Chunk::new(&self.birth)?, open(&self.entry)?, open(&self.exit)?, open(&self.counted)?);
        let birth = chunks.0.floats()?;
        let entry = chunks.1.as_ref().map(Chunk::floats).transpose()?;
        let exit = chunks.2.as_ref().map(Chunk::floats).transpose()?;
        let counted = chunks.3.as_ref().map(Chunk::bools).transpose()?;
        let group = self.group.as_ref().map(|group| group.as_slice()).transpose()?;
        let size = self.birth.len()?;
        let lengths = [entry.map(|c| c.len()), exit.map(|c| c.len()), counted.map(|c| c.len()), group.map(<[_]>::len)];
        if birth.len() != size || lengths.into_iter().flatten().any(|length| length != size) {
            return Err(error!(Data, "the columns must be of one length, each in one chunk").into());
        }
        let (py, mut first_row) = (self.birth.py(), 0);
        while first_row < size {
            py.detach(|| -> Result<()> {
                let ([mut births, mut entries, mut exits], mut flags) = ([[0.0; BATCH]; 3], [false; BATCH]);
                let began = Instant::now();
                while first_row < size && began.elapsed() < Duration::from_millis(100) {
                    let rows = first_row..size.min(first_row + BATCH);
                    counter.add(&Lives {
                        birth: birth.read(rows.clone(), &mut births),
                        entry: entry.map(|entry| entry.read(rows.clone(), &mut entries)),
                        exit: exit.map(|exit| exit.read(rows.clone(), &mut exits)),
                        counted: counted.map(|counted| counted.read(rows.clone(), &mut flags)),
                        group: group.map(|group| &group[rows.clone()]),
                        first_row,
                    })?;
                    first_row = rows.end;
                }
                Ok(())
            })?;
            py.check_signals()?;
        }
        Ok(counter)
    }
}

/// The events in each cell, by age, period and group.
#[pyfunction]
fn count_events(lives: Columns<'_>, ages: Vec<f64>, periods: Vec<f64>, groups: usize) -> PyResult<Out<'_, i64>> {
    Ok(lives.fill(Events::new(Grid::new(&ages, &periods, groups)?))?.finish().into_pyarray(lives.birth.py()))
}

/// The time lived in each cell within `window`, by age, period and group.
#[pyfunction]
fn count_exposure(
    lives: Columns<'_>,
    ages: Vec<f64>,
    periods: Vec<f64>,
    groups: usize,
    window: (f64, f64),
) -> PyResult<Out<'_, f64>> {
    let (py, grid, rows) = (lives.birth.py(), Grid::new(&ages, &periods, groups)?, lives.birth.len()?);
    let exposure = lives.fill(py.detach(|| Exposure::new(grid, window, rows)))?;
    Ok(py.detach(|| exposure.finish())?.into_pyarray(py))
}

/// The living at increasing times, by time, age and group.
#[pyfunction]
fn count_living(lives: Columns<'_>, times: Vec<f64>, ages: Vec<f64>, groups: usize) -> PyResult<Out<'_, i64>> {
    Ok(lives.fill(Census::new(&times, &ages, groups)?)?.finish().into_pyarray(lives.birth.py()))
}

/// Refuses a table that is too large, before its groups are numbered.
#[pyfunction]
fn check_table_size(ages: usize, times: usize, what: &str, groups: usize) -> PyResult<()> {
    Ok(check_size(ages, times, what, groups)?)
}

/// The traits of a run that ever change. A run without its history is refused, as it cannot give what is `wanted`.
#[pyfunction]
fn changing_traits(py: Python<'_>, run: &PyRun, wanted: &str) -> PyResult<Vec<String>> {
    let history = run.0.whole(wanted)?;
    let mut changes = vec![false; history.traits.len()];
    py.detach(|| history.records().filter_map(|record| record.changed()).for_each(|place| changes[place] = true));
    Ok(history.traits.iter().zip(changes).filter(|(_, changes)| *changes).map(|((name, _), _)| name.clone()).collect())
}

/// The ages at `time`, with exact birthdays.
#[pyfunction]
fn ages_at<'py>(time: f64, births: PyReadonlyArray1<'py, f64>) -> Out<'py, f64> {
    births.as_array().map(|&birth| math::age(time, birth, f64::INFINITY)).into_pyarray(births.py())
}

/// The rate in each cell, and its exact 95% limits.
#[pyfunction]
fn poisson_rates<'py>(
    events: PyReadonlyArray1<'py, i64>,
    exposure: PyReadonlyArray1<'py, f64>,
) -> PyResult<[Out<'py, f64>; 3]> {
    let (py, events, exposure) = (events.py(), events.as_slice()?, exposure.as_slice()?);
    Ok(py.detach(|| poisson::rates(events, exposure)).map(|column| column.into_pyarray(py)))
}

/// How many individuals each row gives, and their births: within `bands` of age, or else at `time`.
#[pyfunction]
fn draw_population<'py>(
    counts: PyReadonlyArray1<'py, f64>,
    size: Option<u64>,
    bands: Option<(PyReadonlyArray1<'py, f64>, PyReadonlyArray1<'py, f64>)>,
    time: f64,
    seed: Option<u64>,
    bytes_each: f64,
) -> PyResult<(Out<'py, u64>, Out<'py, f64>)> {
    let (py, counts) = (counts.py(), counts.as_slice()?);
    let bands = bands.as_ref().map(|(ages, ends)| PyResult::Ok((ages.as_slice()?, ends.as_slice()?))).transpose()?;
    let (shares, births) = py.detach(|| -> Result<_> {
        let rng = &mut populate::stream(seed.map_or_else(fresh_seed, Ok)?);
        populate::check_room(size.map_or_else(|| counts.iter().sum(), |size| size as f64), bytes_each)?;
        let shares = match size {
            Some(size) => populate::shares(counts, size, rng)?,
            None => counts.iter().map(|&count| count as u64).collect(),
        };
        let births = match bands {
            Some((ages, ends)) => populate::births(&shares, ages, ends, time, rng)?,
            None => vec![time; shares.iter().sum::<u64>() as usize],
        };
        Ok((shares, births))
    })?;
    Ok((shares.into_pyarray(py), births.into_pyarray(py)))
}

pub fn register(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(ages_at, module)?)?;
    module.add_function(wrap_pyfunction!(changing_traits, module)?)?;
    module.add_function(wrap_pyfunction!(check_table_size, module)?)?;
    module.add_function(wrap_pyfunction!(count_events, module)?)?;
    module.add_function(wrap_pyfunction!(count_exposure, module)?)?;
    module.add_function(wrap_pyfunction!(count_living, module)?)?;
    module.add_function(wrap_pyfunction!(poisson_rates, module)?)?;
    module.add_function(wrap_pyfunction!(draw_population, module)?)
}
