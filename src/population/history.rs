//! What a run leaves behind: its people, and a log of whatever their rows cannot tell.

use super::people::People;
use crate::error::{Result, bail};
use crate::model::Trait;

/// Where the rows of the event list come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "python", derive(serde::Serialize, serde::Deserialize))]
pub enum Trace {
    /// Nowhere: this is a cause that came with the input.
    None,
    /// One for each life that the event ended.
    Deaths,
    /// One for each newborn, under its parent's id.
    Births,
    /// One for each newcomer.
    Entries,
    Log,
}

/// An event, as a history knows it.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "python", derive(serde::Serialize, serde::Deserialize))]
pub struct Label {
    pub name: Option<String>,
    /// Whether those whom it removes leave alive.
    pub out: bool,
    pub trace: Trace,
    /// Its order within one instant: 0 if it is random, then the turns, then `age_max`.
    pub turn: u16,
}

/// One entry of the log: an event, the change of one trait, or both.
#[derive(Clone, Copy, Debug)]
#[cfg_attr(feature = "python", derive(serde::Serialize, serde::Deserialize))]
pub struct Record {
    pub time: f64,
    /// The trait's value before, or the partner's row.
    pub value: f64,
    pub row: u32,
    pub label: u16,
    /// The trait's position, `NO_TRAIT` or `PARTNER`; plus `EVENT` if this is a row of the event list.
    pub what: u16,
}

impl Record {
    pub const EVENT: u16 = 1 << 15;
    pub const NO_TRAIT: u16 = Self::EVENT - 1;
    pub const PARTNER: u16 = Self::EVENT - 2;

    /// The position of the trait that changed, if any did.
    #[inline]
    pub fn changed(&self) -> Option<usize> {
        Some(self.what & !Self::EVENT).filter(|&what| what < Self::PARTNER).map(usize::from)
    }
}

#[derive(Clone, Debug)]
#[cfg_attr(feature = "python", derive(serde::Serialize, serde::Deserialize))]
pub struct History {
    pub traits: Vec<(String, Trait)>,
    pub people: People,
    /// Label 0 stands for no event.
    pub labels: Vec<Label>,
    /// In pieces; the records of one row are in the order in which they happened.
    pub log: Vec<Vec<Record>>,
    /// The time from which the history is whole.
    pub start: f64,
    /// The time reached.
    pub time: f64,
    /// The scheduled events that have had their turn at `time`.
    pub turns_taken: Vec<String>,
    /// How many runs it took.
    pub legs: u64,
    pub age_max: Option<f64>,
}

impl History {
    /// The number of a label, which is added if it is new.
    pub fn label(&mut self, label: Label) -> Result<u16> {
        let place = self.labels.iter().position(|known| *known == label).unwrap_or_else(|| {
            self.labels.push(label);
            self.labels.len() - 1
        });
        let Ok(place) = u16::try_from(place) else {
            bail!(Data, "a history can name at most {} events and causes", u16::MAX);
        };
        Ok(place)
    }

    /// Becomes a copy of `other`, in the memory that its people already have.
    pub fn reset(&mut self, other: &Self) -> &mut Self {
        self.people.drop_first(self.people.len());
        self.people.append(&other.people);
        self.people.ids.offset = other.people.ids.offset;
        self.labels.clone_from(&other.labels);
        self.log.clone_from(&other.log);
        self.turns_taken.clone_from(&other.turns_taken);
        (self.start, self.time, self.legs) = (other.start, other.time, other.legs);
        self
    }

    pub fn records(&self) -> impl DoubleEndedIterator<Item = &Record> {
        self.log.iter().flatten()
    }
}
