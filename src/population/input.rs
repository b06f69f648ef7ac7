//! The population that a run starts from, and its checks.

use rustc_hash::FxHashMap;

use super::Column;
use super::history::{History, Label, Trace};
use super::people::{Ids, NO_ID, People};
use crate::error::{Result, bail, error, number, unknown};
use crate::expr::column::{any, vectorized};
use crate::expr::lower::Type;
use crate::math::{self, MAX_INT};
use crate::model::Model;

/// The columns that a run starts from.
///
/// It needs `birth` or `age`, unless the model reads neither, and a column for each trait. It may have
/// `id`, `death`, `cause`, `entry`, `out` and `parent`. Whoever is born or enters after the start joins then.
///
/// ```
/// use ibmpop::Population;
///
/// let people = Population::new(2).with("age", vec![30.0, 41.5]).with("state", vec!["well", "ill"]);
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Population {
    size: usize,
    columns: Vec<(String, Column)>,
}

fn describe(column: &Column) -> &'static str {
    match column {
        Column::Bool(_) => "bools",
        Column::Int(_) => "ints",
        Column::Float(_) => "floats",
        Column::Category { .. } => "text",
    }
}

/// The first row whose value is `bad`. Looking in blocks lets the usual case, none, vectorise.
fn first<T: Copy>(values: &[T], bad: impl Fn(T) -> bool) -> Option<usize> {
    let block = values.chunks(1024).position(|block| {
        vectorized(
            #[inline(always)]
            || any(block, &bad),
        )
    })?;
    values[block * 1024..].iter().position(|&x| bad(x)).map(|row| block * 1024 + row)
}

/// A column of one value, with as much `room` to grow as the input's own columns have.
fn filled<T: Clone>(value: T, size: usize, room: usize) -> Vec<T> {
    let mut values = Vec::with_capacity(room);
    values.resize(size, value);
    values
}

/// A column in the type `ty`, if nothing is lost.
fn convert(name: &str, column: Column, ty: &Type) -> Result<Column> {
    let unfit = |row: usize, value: f64| {
        let value = if value.is_nan() { "null or NaN".into() } else { number(value) };
        error!(Data, "the population's column {name:?} has {value} in row {row}, where {} is needed", ty.describe())
    };
    match (column, ty) {
        (Column::Category { mut codes, labels: given }, Type::Category(labels)) => {
            let places: FxHashMap<&String, u32> = labels.iter().zip(0..).collect();
            let places: Vec<u32> = given.iter().map(|label| places.get(label).copied().unwrap_or(u32::MAX)).collect();
            for (row, code) in codes.iter_mut().enumerate() {
                *code = match places.get(*code as usize) {
                    None => return Err(unfit(row, f64::NAN)),
                    Some(&u32::MAX) => {
                        let label = unknown("label", &given[*code as usize], labels.iter());
                        bail!(Data, "the population's column {name:?}, row {row}: {label}")
                    }
                    Some(&place) => place,
                };
            }
            Ok(Column::Category { codes, labels: labels.clone() })
        }
        (column, _) if column.is_empty() => Ok(Column::empty(ty)),
        (column @ Column::Category { .. }, _) | (column, Type::Category(_)) => {
            bail!(
                Data,
                "the population's column {name:?} holds {}, where {} is needed",
                describe(&column),
                ty.describe()
            )
        }
        (column @ Column::Bool(_), &Type::BOOL) => Ok(column),
        (Column::Float(values), &Type::FLOAT) => match first(&values, f64::is_nan) {
            Some(row) => Err(unfit(row, f64::NAN)),
            None => Ok(Column::Float(values)),
        },
        (Column::Int(values), &Type::INT) => match first(&values, |x| x.unsigned_abs() > MAX_INT as u64) {
            Some(row) => {
                bail!(Data, "the population's column {name:?} overflows in row {row}: ints must be smaller than 2**53")
            }
            None => Ok(Column::Int(values)),
        },
        (column, _) => {
            let mut converted = Column::empty(ty);
            for (row, value) in (0..column.len()).map(|row| (row, column.get(row))) {
                let whole = value.fract() == 0.0 && value.abs() <= MAX_INT;
                if *ty == Type::BOOL && value != 0.0 && value != 1.0 || *ty == Type::INT && !whole {
                    return Err(unfit(row, value));
                }
                converted.push(value);
            }
            Ok(converted)
        }
    }
}

impl Population {
    /// `size` individuals, with no columns yet.
    pub fn new(size: usize) -> Self {
        Self { size, columns: Vec::new() }
    }

    /// Adds or replaces a column.
    pub fn with(mut self, name: &str, column: impl Into<Column>) -> Self {
        self.remove(name);
        self.columns.push((name.into(), column.into()));
        self
    }

    fn remove(&mut self, name: &str) -> Option<Column> {
        self.columns.iter().position(|column| column.0 == name).map(|place| self.columns.remove(place).1)
    }

    /// A column of times, which must be finite unless they are null and may be.
    fn times(&mut self, name: &str, nullable: bool) -> Result<Option<Vec<f64>>> {
        let values = match self.remove(name) {
            None => return Ok(None),
            Some(Column::Float(values)) => values,
            Some(Column::Int(values)) => values.into_iter().map(|x| x as f64).collect(),
            Some(other) => {
                bail!(Data, "the population's column {name:?} holds {}, not numbers or dates", describe(&other))
            }
        };
        match first(&values, |x| x.is_infinite() | (x.is_nan() & !nullable)) {
            Some(row) => bail!(Data, "the population's column {name:?} is null, NaN or infinite in row {row}"),
            None => Ok(Some(values)),
        }
    }

    fn ids(&mut self, name: &str) -> Result<Option<Vec<i64>>> {
        let whole = |(row, x): (usize, f64)| match x {
            _ if x.is_nan() => Ok(NO_ID),
            _ if x.fract() == 0.0 && x.abs() <= MAX_INT => Ok(x as i64),
            _ => bail!(Data, "the population's column {name:?} has {x} in row {row}, where an int is needed"),
        };
        match self.remove(name) {
            None => Ok(None),
            Some(Column::Int(ids)) => Ok(Some(ids)),
            Some(Column::Float(ids)) => ids.into_iter().enumerate().map(whole).collect::<Result<_>>().map(Some),
            Some(other) => bail!(
                Data,
                "the population's column {name:?} holds {}, not ints; rename it to carry it",
                describe(&other)
            ),
        }
    }

    fn unique_ids(&mut self, parents: &[i64]) -> Result<Ids> {
        let mut listed = self.ids("id")?.unwrap_or_default();
        if listed.is_empty() && first(parents, |parent| parent >= self.size as i64).is_some() {
            listed = (0..self.size as i64).collect();
        }
        if let Some(row) = first(&listed, |id| id == NO_ID || id > i64::MAX - (1 << 48)) {
            bail!(Data, "the population's column \"id\" is null, or too large to count on from, in row {row}");
        }
        if !listed.is_sorted_by(|a, b| a < b) {
            let mut sorted = listed.clone();
            sorted.sort_unstable();
            if let Some(pair) = sorted.windows(2).find(|pair| pair[0] == pair[1]) {
                let rows: Vec<_> = (0..listed.len()).filter(|&row| listed[row] == pair[0]).take(2).collect();
                bail!(
                    Data,
                    "the id {} is duplicated, in rows {} and {}; ids must be unique",
                    pair[0],
                    rows[0],
                    rows[1]
                );
            }
        }
        // Newcomers are numbered past the parents too, who may have no row.
        let last = listed.iter().chain(parents).max().map(|&last| last.clamp(-1, i64::MAX - (1 << 48)));
        Ok(Ids { offset: last.filter(|_| !listed.is_empty()).map_or(0, |last| last + 1 - self.size as i64), listed })
    }

    /// The checked population as a history that starts at `start`. `ageless` allows it to lack ages.
    pub(crate) fn into_history(mut self, model: &Model, start: f64, ageless: bool) -> Result<History> {
        let size = self.size;
        if size > u32::MAX as usize / 2 {
            bail!(Data, "a population has at most {} rows", u32::MAX / 2);
        } else if let Some((name, column)) = self.columns.iter().find(|column| column.1.len() != size) {
            bail!(Data, "the population's column {name:?} has {} rows, not {size}", column.len());
        }
        let mut traits = Vec::new();
        for (name, ty) in &model.checked.traits {
            traits.push(match self.remove(name) {
                Some(column) => convert(name, column, ty)?,
                None if size == 0 => Column::empty(ty),
                None => bail!(Data, "the population has no column for the trait {name:?}"),
            });
        }
        let birth = match self.times("birth", false)? {
            Some(birth) => birth,
            None => match self.times("age", false)? {
                Some(ages) => ages.into_iter().map(|age| math::birth(start, age)).collect(),
                None if ageless || size == 0 => vec![start; size],
                None => bail!(
                    Data,
                    "the population needs a column \"birth\" or \"age\": the model reads ages or has age_max"
                ),
            },
        };
        let (death, entry) = (self.times("death", true)?, self.times("entry", true)?.unwrap_or_default());
        let parent = self.ids("parent")?;
        let ids = self.unique_ids(parent.as_deref().unwrap_or_default())?;
        let (parent, dead) = (parent.unwrap_or_default(), death.is_some());
        let room = birth.capacity();
        let death = death.unwrap_or_else(|| filled(f64::NAN, size, room));
        let (cause, origin) = (filled(0, size, room), filled(0, size, room));
        let people = People { ids, birth, death, cause, entry, parent, origin, keys: Vec::new(), traits };
        if dead || !people.entry.is_empty() {
            check_order(&people, start)?;
        }
        let labels = vec![Label { name: None, out: false, trace: Trace::None, turn: 0 }];
        let (traits, log, turns_taken) = (model.parts.traits.clone(), Vec::new(), Vec::new());
        let mut history =
            History { traits, people, labels, log, start, time: start, turns_taken, legs: 0, age_max: None };
        self.label_the_dead(&mut history)?;
        Ok(history)
    }

    fn label_the_dead(&mut self, history: &mut History) -> Result<()> {
        let out = self.remove("out").map(|column| convert("out", column, &Type::BOOL)).transpose()?;
        let cause = self.remove("cause");
        if let Some(column @ (Column::Bool(_) | Column::Int(_) | Column::Float(_))) = &cause {
            bail!(Data, "the population's column \"cause\" holds {}, not text", describe(column));
        }
        let mut known = FxHashMap::default();
        for row in (0..self.size).take_while(|_| out.is_some() || cause.is_some()) {
            let key = (
                cause.as_ref().and_then(|cause| cause.label(row)),
                out.as_ref().is_some_and(|out| out.get(row) != 0.0),
            );
            if key == (None, false) {
                continue;
            } else if history.people.death[row].is_nan() {
                bail!(
                    Data,
                    "row {row} of the population has a cause or is out, but has no time in the column \"death\""
                );
            }
            history.people.cause[row] = match known.get(&key) {
                Some(&label) => label,
                None => {
                    let label = Label { name: key.0.map(Into::into), out: key.1, trace: Trace::None, turn: 0 };
                    *known.entry(key).or_insert(history.label(label)?)
                }
            };
        }
        Ok(())
    }
}

fn check_order(people: &People, start: f64) -> Result<()> {
    for row in 0..people.len() {
        let [birth, entry, death] = [people.birth[row], people.entry(row), people.death[row]];
        if death > start {
            let times = format!("a death at {}, after the start at {}", number(death), number(start));
            bail!(Data, "row {row} of the population has {times}; make it null, for the run decides it");
        } else if entry < birth {
            bail!(
                Data,
                "row {row} of the population has an entry at {}, before its birth at {}",
                number(entry),
                number(birth)
            );
        } else if death < people.arrival(row) {
            bail!(Data, "row {row} of the population has a death at {}, before its birth or entry", number(death));
        }
    }
    Ok(())
}

/// Refuses anyone who would be past `age_max` on joining a run that starts at `start`.
pub fn check_ages(people: &People, start: f64, age_max: f64) -> Result<()> {
    if age_max.is_infinite()
        || people.entry.is_empty() && first(&people.birth, |birth| birth + age_max < start).is_none()
    {
        return Ok(());
    }
    let age = |row: usize| people.arrival(row).max(start) - people.birth[row];
    // Someone given as exactly `age_max` old is not past it, however their birth was rounded.
    let past = |row: usize| people.birth[row].next_up() + age_max < people.arrival(row).max(start);
    match (0..people.len()).find(|&row| people.death[row].is_nan() && past(row)) {
        Some(row) => {
            bail!(Data, "row {row} of the population is aged {}, past age_max = {}", number(age(row)), number(age_max))
        }
        None => Ok(()),
    }
}
