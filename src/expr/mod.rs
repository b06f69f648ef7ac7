//! Expressions, from the tree that a user writes to the tape that an engine runs.
//!
//! `tree` is checked and lowered to a `graph` of primitive `op`s, from which a `tape` is cut and
//! evaluated on points, on intervals or on columns. Nothing here recurses over a tree.

pub(crate) mod build;
mod chain;
pub(crate) mod column;
#[cfg(test)]
mod conformance;
mod display;
pub(crate) mod explain;
pub(crate) mod factor;
pub(crate) mod graph;
pub(crate) mod grid;
pub(crate) mod interval;
pub(crate) mod json;
pub(crate) mod lower;
pub(crate) mod op;
pub(crate) mod table;
pub(crate) mod tape;
pub(crate) mod tree;
