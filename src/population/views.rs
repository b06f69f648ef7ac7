//! The tables that a history gives: everyone, the living at a time, the events and the spells.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::column::{Column, take};
use super::history::{History, Record, Trace};
use super::people::NO_ID;
use crate::error::{Result, bail, error, number, unknown};
use crate::math;

/// Named columns of one length.
///
/// A null is NaN among floats, [`Frame::NO_ID`] among ids, and has no [label](Column::label) in a category.
#[derive(Clone, Debug, Default, PartialEq)]
#[cfg_attr(feature = "python", derive(serde::Serialize, serde::Deserialize))]
pub struct Frame(pub(crate) Vec<(String, Column)>);

impl Frame {
    /// The null of the columns `parent` and `partner`.
    pub const NO_ID: i64 = NO_ID;

    pub(crate) fn with(mut self, name: &str, column: impl Into<Column>) -> Self {
        self.0.push((name.into(), column.into()));
        self
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        self.0.first().map_or(0, |column| column.1.len())
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The columns with their names, in order.
    pub fn columns(&self) -> impl Iterator<Item = (&str, &Column)> {
        self.0.iter().map(|(name, column)| (name.as_str(), column))
    }

    /// A column by name.
    pub fn column(&self, name: &str) -> Result<&Column> {
        match self.columns().find(|column| column.0 == name) {
            Some((_, column)) => Ok(column),
            None => bail!(Data, "{}", unknown("column", name, self.columns().map(|column| column.0))),
        }
    }

    /// A column of floats by name.
    pub fn floats(&self, name: &str) -> Result<&[f64]> {
        self.column(name)?.floats().ok_or_else(|| error!(Data, "the column {name:?} does not hold floats"))
    }

    /// A column of ints by name.
    pub fn ints(&self, name: &str) -> Result<&[i64]> {
        self.column(name)?.ints().ok_or_else(|| error!(Data, "the column {name:?} does not hold ints"))
    }

    /// A column of bools by name.
    pub fn bools(&self, name: &str) -> Result<&[bool]> {
        self.column(name)?.bools().ok_or_else(|| error!(Data, "the column {name:?} does not hold bools"))
    }

    /// Adds the rows of a frame with the same columns.
    pub(crate) fn append(&mut self, other: Self) {
        if self.0.is_empty() {
            *self = other;
        } else {
            self.0.iter_mut().zip(&other.0).for_each(|(column, more)| column.1.append(&more.1));
        }
    }
}

/// One row of the event list.
#[derive(Clone, Copy)]
struct Occurrence {
    time: f64,
    row: u32,
    partner: u32,
    label: u16,
}

const NOBODY: u32 = u32::MAX;

/// The changes of traits, sorted by row and then by time.
struct Changes {
    /// Where the changes of each row end.
    ends: Vec<usize>,
    records: Vec<Record>,
}

impl Changes {
    fn new(history: &History) -> Self {
        let changes = || history.records().filter(|record| record.changed().is_some());
        let mut ends = vec![0; history.people.len()];
        changes().for_each(|record| ends[record.row as usize] += 1);
        let total = ends.iter_mut().fold(0, |start, end| start + std::mem::replace(end, start));
        let mut records = vec![Record { time: 0.0, value: 0.0, row: 0, label: 0, what: 0 }; total];
        for record in changes() {
            records[ends[record.row as usize]] = *record;
            ends[record.row as usize] += 1;
        }
        Self { ends, records }
    }

    fn of(&self, row: usize) -> &[Record] {
        &self.records[row.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[row]]
    }
}

/// Puts back, in row `at` of `traits`, what the changes replaced.
fn undo(traits: &mut [Column], at: usize, changes: &[Record]) {
    for record in changes.iter().rev() {
        if let Some(index) = record.changed() {
            traits[index].as_mut().set(at, record.value);
        }
    }
}

impl History {
    /// The distinct names of the labels, and each label's position among them.
    pub fn names(&self) -> (Arc<[String]>, Vec<u32>) {
        let (mut names, mut places) = (Vec::new(), FxHashMap::default());
        let codes = self.labels.iter().map(|label| {
            label.name.as_ref().map_or(u32::MAX, |name| {
                *places.entry(name).or_insert_with(|| {
                    names.push(name.clone());
                    names.len() as u32 - 1
                })
            })
        });
        let codes = codes.collect();
        (names.into(), codes)
    }

    pub fn named(&self, labels: impl Iterator<Item = u16>) -> Column {
        let (names, codes) = self.names();
        Column::Category { codes: labels.map(|label| codes[usize::from(label)]).collect(), labels: names }
    }

    /// Whether each row left alive.
    pub fn out(&self) -> Vec<bool> {
        let out: Vec<bool> = self.labels.iter().map(|label| label.out).collect();
        if out.contains(&true) {
            self.people.cause.iter().map(|&cause| out[usize::from(cause)]).collect()
        } else {
            vec![false; self.people.len()]
        }
    }

    fn traits_of(&self, rows: &[u32]) -> Vec<Column> {
        self.people.traits.iter().map(|column| column.take(rows)).collect()
    }

    /// The traits of each of `rows` after the first `done` of its changes. Both are in increasing order.
    fn traits_after(&self, rows: &[u32], done: &[u32], changes: &Changes) -> Vec<Column> {
        let mut traits = self.traits_of(rows);
        // Going backwards, each has the traits of the next, less the changes between them.
        for at in (0..rows.len()).rev().take_while(|_| !changes.records.is_empty()) {
            let mut between = changes.of(rows[at] as usize);
            if rows.get(at + 1) == Some(&rows[at]) {
                between = &between[..done[at + 1] as usize];
                for column in &mut traits {
                    let next = column.get(at + 1);
                    column.as_mut().set(at, next);
                }
            }
            undo(&mut traits, at, &between[done[at] as usize..]);
        }
        traits
    }

    fn with_traits(&self, frame: Frame, traits: Vec<Column>) -> Frame {
        self.traits.iter().zip(traits).fold(frame, |frame, ((name, _), column)| frame.with(name, column))
    }

    /// Everyone, with their last traits.
    pub fn population(&self) -> Frame {
        let (people, rows) = (&self.people, 0..self.people.len());
        let frame = Frame::default()
            .with("id", rows.clone().map(|row| people.ids.get(row)).collect::<Vec<_>>())
            .with("birth", people.birth.clone())
            .with("death", people.death.clone())
            .with("cause", self.named(people.cause.iter().copied()))
            .with("entry", rows.clone().map(|row| people.entry(row)).collect::<Vec<_>>())
            .with("out", self.out())
            .with("parent", rows.map(|row| people.parent(row)).collect::<Vec<_>>());
        self.with_traits(frame, people.traits.clone())
    }

    /// Those alive at `time`, with the traits that they had then.
    pub fn at(&self, time: f64) -> Result<Frame> {
        if !(self.start <= time && time <= self.time) {
            bail!(
                Data,
                "the time {} is outside the run, which covers {} to {}",
                number(time),
                number(self.start),
                number(self.time)
            );
        }
        let people = &self.people;
        let alive = |&row: &u32| people.arrival(row as usize) <= time && !(people.death[row as usize] <= time);
        let rows: Vec<u32> = (0..people.len() as u32).filter(alive).collect();
        let mut later =
            self.records().rev().filter(|record| record.time > time && record.changed().is_some()).peekable();
        let traits = if later.peek().is_some() {
            let mut then = people.traits.clone();
            later.for_each(|record| undo(&mut then, record.row as usize, &[*record]));
            then.iter().map(|column| column.take(&rows)).collect()
        } else {
            self.traits_of(&rows)
        };
        let birth = take(&people.birth, &rows);
        let age: Vec<_> =
            birth.iter().map(|&birth| math::age(time, birth, self.age_max.unwrap_or(f64::INFINITY))).collect();
        let frame = Frame::default().with("time", vec![time; rows.len()]).with("id", people.ids.take(&rows));
        Ok(self.with_traits(frame.with("birth", birth).with("age", age), traits))
    }

    fn turn(&self, label: u16) -> u16 {
        self.labels[usize::from(label)].turn
    }

    /// Each time that an event with a `wanted` label happened, in no order.
    fn occurrences(&self, wanted: impl Fn(u16) -> bool) -> Vec<Occurrence> {
        let people = &self.people;
        let trace = |label: u16| if wanted(label) { self.labels[usize::from(label)].trace } else { Trace::None };
        let mut listed: Vec<(i64, u32)> = people.ids.listed.iter().copied().zip(0..).collect();
        listed.sort_unstable();
        let row_of = |id: i64| match listed.binary_search_by_key(&id, |pair| pair.0) {
            Ok(at) => listed[at].1,
            Err(_) => (id - people.ids.offset) as u32,
        };
        let mut all = Vec::new();
        let mut add = |time, row, partner, label| all.push(Occurrence { time, row, partner, label });
        for (row, (&origin, &cause)) in people.origin.iter().zip(&people.cause).enumerate() {
            match trace(origin) {
                Trace::Births => add(people.arrival(row), row_of(people.parent(row)), NOBODY, origin),
                Trace::Entries => add(people.arrival(row), row as u32, NOBODY, origin),
                _ => {}
            }
            if trace(cause) == Trace::Deaths {
                add(people.death[row], row as u32, NOBODY, cause);
            }
        }
        for record in self.records().filter(|record| record.what & Record::EVENT != 0 && wanted(record.label)) {
            let partner = if record.what == Record::EVENT | Record::PARTNER { record.value as u32 } else { NOBODY };
            add(record.time, record.row, partner, record.label);
        }
        all
    }

    /// Every event, by time.
    pub fn events(&self) -> Frame {
        let mut all = self.occurrences(|_| true);
        all.sort_unstable_by(|a, b| {
            a.time
                .total_cmp(&b.time)
                .then_with(|| (self.turn(a.label), a.row, a.label).cmp(&(self.turn(b.label), b.row, b.label)))
        });
        let id = |row: u32| if row == NOBODY { NO_ID } else { self.people.ids.get(row as usize) };
        Frame::default()
            .with("time", all.iter().map(|event| event.time).collect::<Vec<_>>())
            .with("event", self.named(all.iter().map(|event| event.label)))
            .with("id", all.iter().map(|event| id(event.row)).collect::<Vec<_>>())
            .with("partner", all.iter().map(|event| id(event.partner)).collect::<Vec<_>>())
    }

    /// The `time`, `id`, `birth` and traits just before each event of these names, or before each death.
    pub fn before(&self, names: Option<&[String]>) -> Result<Frame> {
        let (people, label) = (&self.people, |label: u16| &self.labels[usize::from(label)]);
        let mut all = if let Some(names) = names {
            let known = || self.labels.iter().filter(|label| label.trace != Trace::None).flat_map(|label| &label.name);
            if let Some(name) = names.iter().find(|&name| !known().any(|known| known == name)) {
                bail!(Model, "{}", unknown("event", name, known()));
            }
            self.occurrences(|code| label(code).name.as_ref().is_some_and(|name| names.contains(name)))
        } else {
            let died =
                (0..).zip(&people.cause).filter(|&(_, &cause)| label(cause).trace != Trace::None && !label(cause).out);
            died.map(|(row, &label)| Occurrence { time: people.death[row as usize], row, partner: NOBODY, label })
                .collect()
        };
        let moment = |time: f64, label: u16| (time, self.turn(label));
        all.sort_by(|a, b| {
            a.row.cmp(&b.row).then(a.time.total_cmp(&b.time)).then(self.turn(a.label).cmp(&self.turn(b.label)))
        });
        let (rows, changes): (Vec<u32>, _) = (all.iter().map(|event| event.row).collect(), Changes::new(self));
        let earlier = all.iter().map(|event| {
            let is_earlier = |record: &Record| moment(record.time, record.label) < moment(event.time, event.label);
            changes.of(event.row as usize).partition_point(is_earlier) as u32
        });
        let traits = self.traits_after(&rows, &earlier.collect::<Vec<_>>(), &changes);
        let frame = Frame::default().with("time", all.iter().map(|event| event.time).collect::<Vec<_>>());
        Ok(self.with_traits(frame.with("id", people.ids.take(&rows)).with("birth", take(&people.birth, &rows)), traits))
    }

    /// Each stretch of life, of some length, with constant traits.
    pub fn spells(&self) -> Frame {
        let (people, changes) = (&self.people, Changes::new(self));
        let most = people.len() + changes.records.len();
        let (mut rows, mut starts, mut stops) =
            (Vec::with_capacity(most), Vec::with_capacity(most), Vec::with_capacity(most));
        let (mut ended_by, mut first_later) = (Vec::with_capacity(most), Vec::with_capacity(most));
        for (row, (&death, &cause)) in people.death.iter().zip(&people.cause).enumerate() {
            let (mut start, changes) = (people.arrival(row).max(self.start), changes.of(row));
            let mut add = |k: usize, stop: f64, label: u16| {
                if stop > start {
                    rows.push(row as u32);
                    starts.push(std::mem::replace(&mut start, stop));
                    stops.push(stop);
                    ended_by.push(std::hint::select_unpredictable(stop == death, cause, label));
                    first_later.push(k as u32);
                }
            };
            changes.iter().enumerate().for_each(|(k, record)| add(k, record.time, record.label));
            add(changes.len(), death.min(self.time), cause);
        }
        let traits = self.traits_after(&rows, &first_later, &changes);
        let frame = Frame::default().with("id", people.ids.take(&rows)).with("birth", take(&people.birth, &rows));
        let frame = frame.with("start", starts).with("stop", stops).with("ended_by", self.named(ended_by.into_iter()));
        self.with_traits(frame, traits)
    }
}
