//! The next event of an individual under rates that depend on nobody else, by thinning: for one at a time
//! ([`Hazards`]) or for many at once ([`race::Race`]).
//!
//! Envelopes are built on demand and kept. Each follows from the model and the individual's own
//! traits alone, so a result never depends on who came first or on which thread did the work.

mod alarms;
mod cells;
mod channel;
mod envelope;
mod guides;
pub mod lanes;
mod places;
pub mod race;
mod search;
mod shape;
mod shelf;
mod single;
mod walk;

pub use channel::Rate;
pub use shape::Span;
pub use single::{Hazards, Leg};
