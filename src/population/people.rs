//! One row for each individual.

use super::column::{Column, take};
use crate::expr::graph::{BIRTH, ENTRY, ID, TRAITS};

/// The null of a column of ids.
pub const NO_ID: i64 = i64::MIN;

/// What gives each row its id without storing the ones that merely count on.
#[derive(Clone, Debug, Default)]
#[cfg_attr(feature = "python", derive(serde::Serialize, serde::Deserialize))]
pub struct Ids {
    /// The ids of the first rows.
    pub listed: Vec<i64>,
    /// Any later row has this plus its position.
    pub offset: i64,
}

impl Ids {
    #[inline(always)]
    pub fn get(&self, row: usize) -> i64 {
        self.listed.get(row).copied().unwrap_or(self.offset.wrapping_add(row as i64))
    }

    /// Fills `out` from the ids of the rows from `first` on.
    #[inline(always)]
    pub fn read<T>(&self, first: usize, out: &mut [T], convert: impl Fn(i64) -> T) {
        let listed = self.listed.get(first..).unwrap_or_default();
        let (own, counted) = out.split_at_mut(listed.len().min(out.len()));
        own.iter_mut().zip(listed).for_each(|(out, &id)| *out = convert(id));
        let next = self.offset.wrapping_add((first + own.len()) as i64);
        counted.iter_mut().enumerate().for_each(|(k, out)| *out = convert(next.wrapping_add(k as i64)));
    }

    pub fn take(&self, rows: &[u32]) -> Vec<i64> {
        rows.iter().map(|&row| self.get(row as usize)).collect()
    }
}

/// Someone about to be added.
pub struct Newcomer<'a> {
    pub birth: f64,
    /// NaN for a newborn.
    pub entry: f64,
    pub parent: i64,
    /// The label of the event that brings them.
    pub origin: u16,
    pub traits: &'a [f64],
}

#[derive(Clone, Debug, Default)]
#[cfg_attr(feature = "python", derive(serde::Serialize, serde::Deserialize))]
pub struct People {
    pub ids: Ids,
    pub birth: Vec<f64>,
    /// NaN for the living.
    pub death: Vec<f64>,
    /// The label of the event that ended each life; 0 for none.
    pub cause: Vec<u16>,
    /// NaN for whoever did not enter. It may stop short, or be empty, where the rest is NaN.
    pub entry: Vec<f64>,
    /// The parents of the last rows; the others have none.
    pub parent: Vec<i64>,
    /// The label of the event that brought each row; 0 for the input.
    pub origin: Vec<u16>,
    /// The random keys of the last rows, which stay with an individual from run to run. Other rows use their id.
    pub keys: Vec<u64>,
    /// The latest values.
    pub traits: Vec<Column>,
}

fn append_parents(parents: &mut Vec<i64>, more: &People) {
    if !parents.is_empty() {
        parents.resize(parents.len() + more.len() - more.parent.len(), NO_ID);
    }
    parents.extend_from_slice(&more.parent);
}

impl People {
    /// No rows, with the same traits.
    pub fn like(&self) -> Self {
        Self { traits: self.traits.iter().map(|column| column.take(&[])).collect(), ..Self::default() }
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.birth.len()
    }

    #[inline(always)]
    pub fn entry(&self, row: usize) -> f64 {
        self.entry.get(row).copied().unwrap_or(f64::NAN)
    }

    /// When the row is born or enters.
    #[inline(always)]
    pub fn arrival(&self, row: usize) -> f64 {
        self.entry.get(row).map_or(self.birth[row], |entry| entry.max(self.birth[row]))
    }

    /// The value of a field that expressions read.
    #[inline]
    pub fn field(&self, row: usize, field: usize) -> f64 {
        match field {
            BIRTH => self.birth[row],
            ENTRY => self.arrival(row),
            ID => self.ids.get(row) as f64,
            _ => self.traits[field - TRAITS].get(row),
        }
    }

    /// The id of a row's parent, or `NO_ID`.
    #[inline]
    pub fn parent(&self, row: usize) -> i64 {
        (row + self.parent.len()).checked_sub(self.len()).map_or(NO_ID, |at| self.parent[at])
    }

    fn key(&self, row: usize) -> u64 {
        (row + self.keys.len()).checked_sub(self.len()).map_or(self.ids.get(row) as u64, |at| self.keys[at])
    }

    #[inline(always)]
    pub fn push(&mut self, newcomer: &Newcomer) {
        if !newcomer.entry.is_nan() {
            self.entry.resize(self.birth.len(), f64::NAN);
            self.entry.push(newcomer.entry);
        }
        self.birth.push(newcomer.birth);
        self.death.push(f64::NAN);
        self.cause.push(0);
        if newcomer.parent != NO_ID || !self.parent.is_empty() {
            self.parent.push(newcomer.parent);
        }
        self.origin.push(newcomer.origin);
        self.traits.iter_mut().zip(newcomer.traits).for_each(|(column, &value)| column.push(value));
    }

    /// Makes room for more rows, which enter.
    pub fn reserve(&mut self, rows: usize) {
        self.entry.reserve(self.len() - self.entry.len() + rows);
        [&mut self.birth, &mut self.death].into_iter().for_each(|times| times.reserve(rows));
        [&mut self.cause, &mut self.origin].into_iter().for_each(|labels| labels.reserve(rows));
        self.keys.reserve(rows);
        self.traits.iter_mut().for_each(|column| column.reserve(rows));
    }

    /// Adds rows that have their keys; those without listed ids count on, and those without a death are alive.
    pub fn append(&mut self, other: &Self) {
        if !other.entry.is_empty() {
            self.entry.resize(self.len(), f64::NAN);
            self.entry.extend_from_slice(&other.entry);
        }
        self.ids.listed.extend_from_slice(&other.ids.listed);
        self.birth.extend_from_slice(&other.birth);
        self.death.extend_from_slice(&other.death);
        self.death.resize(self.len(), f64::NAN);
        self.cause.extend_from_slice(&other.cause);
        self.cause.resize(self.len(), 0);
        append_parents(&mut self.parent, other);
        self.origin.extend_from_slice(&other.origin);
        self.keys.extend_from_slice(&other.keys);
        self.traits.iter_mut().zip(&other.traits).for_each(|(column, more)| column.append(more));
    }

    /// [`People::append`] of several parts without ids or deaths, as one task for each column.
    pub fn appenders<'a>(&'a mut self, parts: &'a [&'a Self]) -> Vec<Box<dyn FnOnce() + Send + 'a>> {
        fn task<'a, T: Copy + Send + Sync>(
            column: &'a mut Vec<T>,
            parts: &'a [&'a People],
            of: fn(&People) -> &[T],
        ) -> Box<dyn FnOnce() + Send + 'a> {
            Box::new(move || {
                column.reserve(parts.iter().map(|part| part.len()).sum());
                parts.iter().for_each(|part| column.extend_from_slice(of(part)));
            })
        }
        let (mut rows, entry) = (self.len(), &mut self.entry);
        let total = rows + parts.iter().map(|part| part.len()).sum::<usize>();
        let (death, cause, parent) = (&mut self.death, &mut self.cause, &mut self.parent);
        let mut tasks = vec![
            task(&mut self.birth, parts, |part| &part.birth),
            Box::new(move || death.resize(total, f64::NAN)),
            Box::new(move || parts.iter().for_each(|part| append_parents(parent, part))),
            task(&mut self.keys, parts, |part| &part.keys),
            Box::new(move || {
                for part in parts {
                    entry.resize(if part.entry.is_empty() { entry.len() } else { rows }, f64::NAN);
                    entry.extend_from_slice(&part.entry);
                    rows += part.len();
                }
            }),
        ];
        for (k, column) in self.traits.iter_mut().enumerate() {
            tasks.push(Box::new(move || parts.iter().for_each(|part| column.append(&part.traits[k]))));
        }
        tasks.extend([Box::new(move || cause.resize(total, 0)), task(&mut self.origin, parts, |part| &part.origin)]);
        tasks
    }

    /// The given rows, with their ids listed.
    pub fn take(&self, rows: &[u32]) -> Self {
        let entries = rows.iter().take_while(|&&row| (row as usize) < self.entry.len());
        Self {
            ids: Ids { listed: self.ids.take(rows), offset: 0 },
            birth: take(&self.birth, rows),
            death: take(&self.death, rows),
            cause: take(&self.cause, rows),
            entry: entries.map(|&row| self.entry[row as usize]).collect(),
            parent: rows.iter().map(|&row| self.parent(row as usize)).skip_while(|&id| id == NO_ID).collect(),
            origin: take(&self.origin, rows),
            keys: rows.iter().map(|&row| self.key(row as usize)).collect(),
            traits: self.traits.iter().map(|column| column.take(rows)).collect(),
        }
    }

    /// Removes the first `rows` rows; the others keep their ids.
    pub fn drop_first(&mut self, rows: usize) {
        let left = self.len() - rows;
        self.keys.drain(..self.keys.len().saturating_sub(left));
        self.ids.listed.drain(..rows.min(self.ids.listed.len()));
        self.ids.offset += rows as i64;
        self.entry.drain(..rows.min(self.entry.len()));
        self.birth.drain(..rows);
        self.death.drain(..rows.min(self.death.len()));
        self.cause.drain(..rows.min(self.cause.len()));
        self.parent.drain(..self.parent.len().saturating_sub(left));
        self.origin.drain(..rows);
        self.traits.iter_mut().for_each(|column| column.drop_first(rows));
    }

    /// Makes the next row that is added have the id `next`. All present rows must have theirs listed.
    pub fn count_on_from(&mut self, next: i64) {
        self.ids.offset = next - self.len() as i64;
    }
}
