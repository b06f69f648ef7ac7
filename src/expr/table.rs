//! Long tables, and their compilation to a dense grid for one set of axes.

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::grid::Grid;
use super::json::Real;
use crate::error::{Result, bail, error, number, unknown};

/// The most cells that a table may have once its bands are crossed with each other.
const MAX_CELLS: usize = 50_000_000;

/// One column. Null is NaN among numbers, and bools are 0 and 1.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cells {
    Numbers(Vec<Real>),
    Labels(Vec<Option<String>>),
}

impl Cells {
    fn len(&self) -> usize {
        match self {
            Cells::Numbers(values) => values.len(),
            Cells::Labels(labels) => labels.len(),
        }
    }

    fn show(&self, row: usize) -> String {
        match self {
            Cells::Numbers(values) => number(values[row].0),
            Cells::Labels(labels) => labels[row].as_ref().map_or("null".into(), |label| format!("{label:?}")),
        }
    }
}

/// How an axis is looked up.
#[derive(Clone, Debug, PartialEq)]
pub enum Axis {
    Banded,
    Exact,
    /// Exactly, by a category with these labels.
    Labelled(Arc<[String]>),
}

type Axes = Vec<(String, Axis)>;

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Table {
    columns: Vec<(String, Cells)>,
    value: String,
    fill: Option<Real>,
    /// Compiling costs more than a small run, so each way of looking up is kept.
    #[serde(skip)]
    compiled: Mutex<Vec<(Axes, Arc<Compiled>)>>,
}

/// How one axis turns a key into an index.
#[derive(Debug)]
pub enum Index {
    /// By the band among these edges.
    Band(Arc<Grid>),
    /// By the key's place in `keys`, joined to the group so far and found among the `groups` that exist.
    Group { keys: Arc<Grid>, groups: Arc<Grid> },
}

/// A table as cells: by group of exact keys, then by each band in turn. The last two bands have
/// dimensions of their own, and the last group holds all keys that the table lacks.
#[derive(Debug)]
pub struct Compiled {
    pub indexes: Vec<Index>,
    pub cells: Arc<Grid>,
}

fn distinct(values: impl Iterator<Item = f64>) -> Arc<Grid> {
    let mut values: Vec<f64> = values.filter(|x| !x.is_nan()).collect();
    values.sort_unstable_by(f64::total_cmp);
    values.dedup();
    Arc::new(Grid::vector(values))
}

impl Table {
    pub fn new(columns: Vec<(String, Cells)>, value: String, fill: Option<f64>) -> Result<Self> {
        let table = Self { columns, value, fill: fill.map(Real), compiled: Mutex::default() };
        table.values()?;
        Ok(table)
    }

    fn column(&self, name: &str) -> Result<&Cells> {
        let names = self.columns.iter().map(|column| &column.0);
        let found = self.columns.iter().find(|column| column.0 == name);
        found
            .map(|column| &column.1)
            .ok_or_else(|| error!(Model, "the table has an {}", unknown("column", name, names)))
    }

    fn values(&self) -> Result<&[Real]> {
        let Cells::Numbers(values) = self.column(&self.value).map_err(|error| error.within("value="))? else {
            bail!(Model, "the table's column {:?} must hold numbers", self.value);
        };
        if values.is_empty() || self.columns.iter().any(|column| column.1.len() != values.len()) {
            bail!(Model, "a table needs at least one row, and columns of one length");
        }
        Ok(values)
    }

    /// Checks what does not depend on the types of the keys: the axes exist, and tell all rows apart.
    #[cfg(feature = "python")]
    pub fn check_axes(&self, names: &[String]) -> Result<()> {
        let columns = names.iter().map(|name| self.column(name)).collect::<Result<Vec<_>>>()?;
        let order = |&a: &usize, &b: &usize| {
            columns.iter().fold(std::cmp::Ordering::Equal, |order, cells| {
                order.then_with(|| match cells {
                    Cells::Numbers(values) => values[a].0.total_cmp(&values[b].0),
                    Cells::Labels(labels) => labels[a].cmp(&labels[b]),
                })
            })
        };
        let mut rows: Vec<usize> = (0..self.values()?.len()).collect();
        rows.sort_by(order);
        rows.windows(2).find(|pair| order(&pair[0], &pair[1]).is_eq()).map_or(Ok(()), |p| self.clash(names, p[0], p[1]))
    }

    fn clash<T>(&self, axes: &[String], first: usize, second: usize) -> Result<T> {
        let is_axis = |name: &str| axes.iter().any(|axis| axis == name || name.strip_suffix("_end") == Some(axis));
        let cell = self.columns.iter().filter(|(name, _)| is_axis(name));
        let cell: Vec<_> = cell.map(|(name, cells)| format!("{name}={}", cells.show(second))).collect();
        let apart = self
            .columns
            .iter()
            .filter(|(name, cells)| !is_axis(name) && *name != self.value && cells.show(first) != cells.show(second));
        let advice = match apart.map(|(name, _)| format!("{name:?}")).collect::<Vec<_>>().join(", ") {
            names if names.is_empty() => "no other column tells them apart, so remove or narrow one".into(),
            names => format!("they differ in {names}: look that up too, or filter the frame"),
        };
        bail!(Model, "rows {first} and {second} of the table are for one cell ({}); {advice}", cell.join(", "))
    }

    /// An axis as numbers; NaN for a label that the category lacks, whose row is never looked up.
    fn keys(&self, name: &str, axis: &Axis) -> Result<Vec<f64>> {
        let null = |row: usize| error!(Model, "the table's axis {name:?} is null in row {row}");
        match (self.column(name)?, axis) {
            (Cells::Numbers(values), Axis::Banded | Axis::Exact) => {
                if let Some(row) = values.iter().position(|x| x.0.is_nan()) {
                    return Err(null(row));
                }
                match values.iter().find(|x| *axis == Axis::Exact && x.0.fract() != 0.0) {
                    Some(x) => bail!(Model, "the table's axis {name:?} holds {}, so look it up with a float", x.0),
                    None => Ok(Real::unwrap(values)),
                }
            }
            (Cells::Labels(cells), Axis::Labelled(labels)) => {
                let places: FxHashMap<&String, f64> = labels.iter().zip((0..).map(f64::from)).collect();
                let place = |label| places.get(label).copied().unwrap_or(f64::NAN);
                let keys =
                    cells.iter().enumerate().map(|(row, label)| label.as_ref().map(place).ok_or_else(|| null(row)));
                let keys = keys.collect::<Result<Vec<f64>>>()?;
                if keys.iter().all(|key| key.is_nan()) {
                    let label =
                        unknown("label", &labels[0], cells.iter().flatten().collect::<std::collections::BTreeSet<_>>());
                    bail!(Model, "the table's axis {name:?} has none of the labels looked up: {label}");
                }
                Ok(keys)
            }
            (Cells::Labels(_), _) => {
                bail!(Model, "the table's axis {name:?} holds labels, so look it up with a category")
            }
            _ => bail!(Model, "the table's axis {name:?} holds numbers, but is looked up with a category"),
        }
    }

    pub fn compile(&self, axes: Axes) -> Result<Arc<Compiled>> {
        let mut kept = self.compiled.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, compiled)) = kept.iter().find(|(known, _)| *known == axes) {
            return Ok(compiled.clone());
        }
        let compiled = Arc::new(self.spread(&axes)?);
        kept.push((axes, compiled.clone()));
        Ok(compiled)
    }

    fn spread(&self, axes: &Axes) -> Result<Compiled> {
        let values = self.values()?;
        let (mut indexes, mut group, mut groups_so_far) = (Vec::new(), vec![0.0; values.len()], 1);
        // For each banded axis: its number of bands, and the bands that each row covers.
        let mut bands: Vec<(usize, Vec<std::ops::Range<usize>>)> = Vec::new();
        for (name, axis) in axes {
            let starts = self.keys(name, axis)?;
            if *axis != Axis::Banded {
                let keys = distinct(starts.iter().copied());
                let width = (keys.values.len() + 1) as f64;
                group.iter_mut().zip(&starts).for_each(|(group, &key)| *group = *group * width + keys.find(key));
                let groups = distinct(group.iter().copied());
                group.iter_mut().for_each(|group| *group = groups.find(*group));
                groups_so_far = groups.values.len() + 1;
                indexes.push(Index::Group { keys, groups });
                continue;
            }
            let ends = match self.column(&format!("{name}_end")) {
                Ok(Cells::Numbers(ends)) => Real::unwrap(ends),
                Ok(_) => bail!(Model, "the table's column \"{name}_end\" must hold numbers"),
                Err(_) => Vec::new(),
            };
            if let Some(row) = starts.iter().zip(&ends).position(|(start, end)| end <= start) {
                bail!(Model, "in row {row} of the table, {name}_end is {}, not above {name}", number(ends[row]));
            }
            let edges = distinct(starts.iter().chain(&ends).copied());
            let count = edges.values.len() + 1;
            let covered = starts.iter().enumerate().map(|(row, &start)| {
                let first = edges.band(start) as usize;
                first
                    ..ends
                        .get(row)
                        .map_or(first + 1, |&end| if end.is_nan() { count } else { edges.band(end) as usize })
            });
            bands.push((count, covered.collect()));
            indexes.push(Index::Band(edges));
        }
        let size = bands.iter().fold(groups_so_far, |size: usize, band| size.saturating_mul(band.0));
        if size > MAX_CELLS {
            bail!(Model, "the table has {size} cells once its axes are crossed; the limit is {MAX_CELLS}");
        }
        let mut owners = vec![usize::MAX; size];
        for row in (0..values.len()).filter(|&row| !group[row].is_nan()) {
            let mut cells = vec![group[row] as usize];
            for (count, covered) in &bands {
                cells =
                    cells.iter().flat_map(|cell| covered[row].clone().map(move |band| cell * count + band)).collect();
            }
            for cell in cells {
                if owners[cell] != usize::MAX {
                    return self.clash(&axes.iter().map(|axis| axis.0.clone()).collect::<Vec<_>>(), owners[cell], row);
                }
                owners[cell] = row;
            }
        }
        let fill = self.fill.map_or(f64::NAN, |fill| fill.0);
        let cells = owners.into_iter().map(|row| values.get(row).map(|x| x.0).filter(|x| !x.is_nan()).unwrap_or(fill));
        let own = |from_last: usize| bands.iter().rev().nth(from_last).map_or(1, |band| band.0);
        let shape = [size / (own(1) * own(0)), own(1), own(0)];
        Ok(Compiled { indexes, cells: Arc::new(Grid::new(shape, cells.collect())) })
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Table({:?}, {} rows)", self.value, self.columns.first().map_or(0, |column| column.1.len()))
    }
}
