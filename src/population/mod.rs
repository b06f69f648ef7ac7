//! Individuals as columns: what goes into a run, what it records, and the views of that record.

pub(crate) mod column;
pub(crate) mod history;
pub(crate) mod input;
pub(crate) mod people;
pub(crate) mod views;

pub use column::Column;
