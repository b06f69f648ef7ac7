//! Exact simulation of individual-based populations in continuous time.
//!
//! Individuals have an age and traits. They are born, die, enter, leave, change and interact at rates
//! written as [expressions](Expr). A [`Model`] simulates them by thinning, against bounds that it
//! derives itself, so there is no time step and nothing to tune.
//!
//! ```
//! use ibmpop::{Event, I, Model, Options, Population, Trait, count, curve, draw};
//!
//! let fertility = curve::step(&[15.0, 40.0], &[0.0, 0.1, 0.0]).call(I.age());
//! let events = [
//!     Event::birth(fertility).only_if(!I.get("male")).child("male", draw::bernoulli(0.51)),
//!     Event::death(0.008 * (0.02 * I.age()).exp()),
//! ];
//! let model = Model::new([("male", Trait::Bool)], events, Some(115.0))?;
//! let people = Population::new(1000).with("age", vec![20.0; 1000]).with("male", [true, false].repeat(500));
//!
//! let run = model.simulate(people, &Options::until(30.0).seed(1).observe("alive", count(true)))?;
//! assert_eq!(run.series().ints("alive")?[0], 1000);
//! assert_eq!(run.series().ints("alive")?[1] as usize, run.at(30.0)?.len());
//! # Ok::<(), ibmpop::Error>(())
//! ```
//!
//! [`Model::from_json`] reads a model saved by the Python package, and with the same seed gives the same result.

#[cfg(feature = "python")]
mod approx;
mod engine;
mod error;
mod expr;
mod math;
mod memory;
mod model;
mod population;
#[cfg(feature = "python")]
mod python;
mod random;
mod tables;

pub use engine::ensemble::Ensemble;
pub use engine::options::{Keep, Options};
pub use engine::run::Run;
pub use error::{Error, ErrorKind, Result};
pub use expr::build::{I, Individual, J, count, curve, draw, mean, param, sum, sum_with, time};
pub use expr::tree::{Expr, Method};
pub use model::event::{Event, Timing};
pub use model::{Model, Trait};
pub use population::Column;
pub use population::input::Population;
pub use population::views::Frame;

/// The Rust code of the README and of the manual runs as doc tests.
#[cfg(doctest)]
mod manual {
    #[doc = include_str!("../README.md")]
    struct Readme;
    #[doc = include_str!("../docs/rust.md")]
    struct Rust;
}
