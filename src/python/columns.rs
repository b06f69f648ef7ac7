//! Columns to and from NumPy.

use numpy::{Element, IntoPyArray, PyArray1, PyArrayMethods, PyReadonlyArray1, ndarray::ArrayView1};
use pyo3::prelude::*;

use crate::population::Column;
use crate::population::input::Population;
use crate::population::views::Frame;

/// A column as Python hands it over: an array, or codes with their labels.
#[derive(FromPyObject)]
pub enum Given<'py> {
    Float(PyReadonlyArray1<'py, f64>),
    Int(PyReadonlyArray1<'py, i64>),
    Bool(PyReadonlyArray1<'py, bool>),
    Category(PyReadonlyArray1<'py, u32>, Vec<String>),
}

/// A copy with room to grow, which costs nothing until it is used and saves a second copy.
fn copied<T: Element + Copy>(array: &PyReadonlyArray1<T>) -> Vec<T> {
    let Ok(values) = array.as_slice() else { return array.as_array().to_vec() };
    let mut copy = Vec::with_capacity(values.len() + values.len() / 2);
    copy.extend_from_slice(values);
    copy
}

impl From<Given<'_>> for Column {
    fn from(given: Given) -> Self {
        match given {
            Given::Float(values) => Self::Float(copied(&values)),
            Given::Int(values) => Self::Int(copied(&values)),
            Given::Bool(values) => Self::Bool(copied(&values)),
            Given::Category(codes, labels) => Self::Category { codes: copied(&codes), labels: labels.into() },
        }
    }
}

/// A population as Python hands it over: its size and its columns.
pub type GivenPopulation<'py> = (usize, Vec<(String, Given<'py>)>);

pub fn population((size, columns): GivenPopulation) -> Population {
    columns.into_iter().fold(Population::new(size), |population, (name, column)| population.with(&name, column))
}

/// A column as Python takes it: its name, its values, and for a category the label of each code, if it has one.
pub type Taken<'py> = (String, Bound<'py, PyAny>, Option<Vec<Option<String>>>);

/// The labels of a category, and then the null.
pub fn named(labels: &[String]) -> Option<Vec<Option<String>>> {
    Some(labels.iter().cloned().map(Some).chain([None]).collect())
}

/// Moves the columns into arrays. The null of a category becomes the code after its last label.
pub fn frame(py: Python<'_>, frame: Frame) -> Vec<Taken<'_>> {
    let take = |(name, column)| match column {
        Column::Bool(values) => (name, values.into_pyarray(py).into_any(), None),
        Column::Int(values) => (name, values.into_pyarray(py).into_any(), None),
        Column::Float(values) => (name, values.into_pyarray(py).into_any(), None),
        Column::Category { mut codes, labels } => {
            codes.iter_mut().for_each(|code| *code = (*code).min(labels.len() as u32));
            (name, codes.into_pyarray(py).into_any(), named(&labels))
        }
    };
    frame.0.into_iter().map(take).collect()
}

/// A read-only array over `values`, without a copy.
///
/// # Safety
/// `owner` must hold `values`, unchanged and in place, for as long as it lives.
pub unsafe fn borrowed<'py, T: Element>(values: &[T], owner: &Bound<'py, PyAny>) -> Bound<'py, PyAny> {
    // SAFETY: the array keeps `owner` alive, and the caller vouches for the rest.
    let array = unsafe { PyArray1::borrow_from_array(&ArrayView1::from(values), owner.clone()) };
    array.readwrite().make_nonwriteable();
    array.into_any()
}
