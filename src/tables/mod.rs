//! Person-time, events and the living, counted by age, time and group; and populations drawn from such counts.
//!
//! An age edge `a` is crossed at the time `birth + a`, as that sum rounds. Every comparison here is
//! therefore made between times, never between ages.

mod axis;
mod cohorts;
mod counts;
mod exposure;
mod lives;
pub(crate) mod poisson;
#[cfg(any(test, feature = "python"))]
pub(crate) mod populate;
mod run;
#[cfg(test)]
mod tests;

pub(crate) use axis::Grid;
#[cfg(feature = "python")]
pub(crate) use axis::check_size;
pub(crate) use counts::{Census, Events};
pub(crate) use exposure::Exposure;
pub(crate) use lives::{Counter, Lives};
