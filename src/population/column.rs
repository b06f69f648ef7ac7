//! One typed column.

use std::sync::Arc;

use crate::expr::lower::Type;

/// The values of one trait or field, one for each row.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "python", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub enum Column {
    /// Bools.
    Bool(Vec<bool>),
    /// Ints.
    Int(Vec<i64>),
    /// Floats; NaN is null where a column may have nulls.
    Float(Vec<f64>),
    /// Labels, each stored as its position; a code that is no position is null.
    Category {
        /// The position of each row's label.
        codes: Vec<u32>,
        /// The labels.
        labels: Arc<[String]>,
    },
}

/// Runs the same code on the vector of any kind of column.
macro_rules! each {
    ($column:expr, $values:ident => $body:expr) => {
        match $column {
            Column::Bool($values) => $body,
            Column::Int($values) => $body,
            Column::Float($values) => $body,
            Column::Category { codes: $values, .. } => $body,
        }
    };
}

/// A stretch of a column that one thread may write.
pub(crate) enum ColumnMut<'a> {
    Bool(&'a mut [bool]),
    Int(&'a mut [i64]),
    Float(&'a mut [f64]),
    Category(&'a mut [u32]),
}

impl ColumnMut<'_> {
    /// Fills `out` with the values from `first` on.
    #[inline(always)]
    pub fn read(&self, first: usize, out: &mut [f64]) {
        #[inline(always)]
        fn fill<T: Copy>(values: &[T], out: &mut [f64], convert: impl Fn(T) -> f64) {
            out.iter_mut().zip(values).for_each(|(out, &value)| *out = convert(value));
        }
        match self {
            Self::Bool(values) => fill(&values[first..], out, |x| f64::from(u8::from(x))),
            Self::Int(values) => fill(&values[first..], out, |x| x as f64),
            Self::Float(values) => fill(&values[first..], out, |x| x),
            Self::Category(codes) => fill(&codes[first..], out, f64::from),
        }
    }

    #[inline(always)]
    pub fn set(&mut self, row: usize, value: f64) {
        match self {
            Self::Bool(values) => values[row] = value != 0.0,
            Self::Int(values) => values[row] = value as i64,
            Self::Float(values) => values[row] = value,
            Self::Category(codes) => codes[row] = value as u32,
        }
    }
}

impl Column {
    pub(crate) fn empty(ty: &Type) -> Self {
        match (ty, ty.labels()) {
            (_, Some(labels)) => Self::Category { codes: Vec::new(), labels: labels.clone() },
            (&Type::BOOL, _) => Self::Bool(Vec::new()),
            (&Type::INT, _) => Self::Int(Vec::new()),
            _ => Self::Float(Vec::new()),
        }
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        each!(self, values => values.len())
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The values, if they are bools.
    pub fn bools(&self) -> Option<&[bool]> {
        if let Self::Bool(values) = self { Some(values) } else { None }
    }

    /// The values, if they are ints.
    pub fn ints(&self) -> Option<&[i64]> {
        if let Self::Int(values) = self { Some(values) } else { None }
    }

    /// The values, if they are floats.
    pub fn floats(&self) -> Option<&[f64]> {
        if let Self::Float(values) = self { Some(values) } else { None }
    }

    /// The label in `row`, if this is a category and the row is not null.
    pub fn label(&self, row: usize) -> Option<&str> {
        let Self::Category { codes, labels } = self else { return None };
        labels.get(*codes.get(row)? as usize).map(String::as_str)
    }

    #[inline(always)]
    pub(crate) fn get(&self, row: usize) -> f64 {
        match self {
            Self::Bool(values) => f64::from(u8::from(values[row])),
            Self::Int(values) => values[row] as f64,
            Self::Float(values) => values[row],
            Self::Category { codes, .. } => f64::from(codes[row]),
        }
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, value: f64) {
        match self {
            Self::Bool(values) => values.push(value != 0.0),
            Self::Int(values) => values.push(value as i64),
            Self::Float(values) => values.push(value),
            Self::Category { codes, .. } => codes.push(value as u32),
        }
    }

    #[inline(always)]
    pub(crate) fn extend(&mut self, more: impl Iterator<Item = f64>) {
        match self {
            Self::Bool(values) => values.extend(more.map(|value| value != 0.0)),
            Self::Int(values) => values.extend(more.map(|value| value as i64)),
            Self::Float(values) => values.extend(more),
            Self::Category { codes, .. } => codes.extend(more.map(|value| value as u32)),
        }
    }

    #[inline(always)]
    pub(crate) fn as_mut(&mut self) -> ColumnMut<'_> {
        match self {
            Self::Bool(values) => ColumnMut::Bool(values),
            Self::Int(values) => ColumnMut::Int(values),
            Self::Float(values) => ColumnMut::Float(values),
            Self::Category { codes, .. } => ColumnMut::Category(codes),
        }
    }

    /// The given rows, in stretches of `size`.
    pub(crate) fn chunks_mut(&mut self, rows: std::ops::Range<usize>, size: usize) -> Vec<ColumnMut<'_>> {
        match self {
            Self::Bool(values) => values[rows].chunks_mut(size).map(ColumnMut::Bool).collect(),
            Self::Int(values) => values[rows].chunks_mut(size).map(ColumnMut::Int).collect(),
            Self::Float(values) => values[rows].chunks_mut(size).map(ColumnMut::Float).collect(),
            Self::Category { codes, .. } => codes[rows].chunks_mut(size).map(ColumnMut::Category).collect(),
        }
    }

    /// The given rows, as a new column.
    pub(crate) fn take(&self, rows: &[u32]) -> Self {
        match self {
            Self::Bool(values) => Self::Bool(take(values, rows)),
            Self::Int(values) => Self::Int(take(values, rows)),
            Self::Float(values) => Self::Float(take(values, rows)),
            Self::Category { codes, labels } => Self::Category { codes: take(codes, rows), labels: labels.clone() },
        }
    }

    /// Adds the rows of a column of the same type. Where only one is of floats, both become so.
    pub(crate) fn append(&mut self, other: &Self) {
        match (self, other) {
            (Self::Bool(values), Self::Bool(more)) => values.extend_from_slice(more),
            (Self::Int(values), Self::Int(more)) => values.extend_from_slice(more),
            (Self::Float(values), Self::Float(more)) => values.extend_from_slice(more),
            (Self::Float(values), other) => values.extend((0..other.len()).map(|row| other.get(row))),
            (Self::Category { codes, .. }, Self::Category { codes: more, .. }) => codes.extend_from_slice(more),
            (column, other) => {
                let mine = (0..column.len()).map(|row| column.get(row));
                *column = Self::Float(mine.chain((0..other.len()).map(|row| other.get(row))).collect());
            }
        }
    }

    pub(crate) fn reserve(&mut self, rows: usize) {
        each!(self, values => values.reserve(rows));
    }

    /// Removes the first `rows` rows.
    pub(crate) fn drop_first(&mut self, rows: usize) {
        each!(self, values => drop(values.drain(..rows)));
    }
}

pub(crate) fn take<T: Copy>(values: &[T], rows: &[u32]) -> Vec<T> {
    rows.iter().map(|&row| values[row as usize]).collect()
}

impl From<Vec<bool>> for Column {
    fn from(values: Vec<bool>) -> Self {
        Self::Bool(values)
    }
}

impl From<Vec<i64>> for Column {
    fn from(values: Vec<i64>) -> Self {
        Self::Int(values)
    }
}

impl From<Vec<f64>> for Column {
    fn from(values: Vec<f64>) -> Self {
        Self::Float(values)
    }
}

impl From<Vec<&str>> for Column {
    fn from(values: Vec<&str>) -> Self {
        let (mut labels, mut places) = (Vec::new(), rustc_hash::FxHashMap::default());
        let codes = values.into_iter().map(|label| {
            *places.entry(label).or_insert_with(|| {
                labels.push(label.to_owned());
                labels.len() as u32 - 1
            })
        });
        Self::Category { codes: codes.collect(), labels: labels.into() }
    }
}
