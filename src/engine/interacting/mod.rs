//! The engine for populations that need one clock.

use super::control::Team;
use super::observe::Observer;
use super::{Job, Outcome};
use crate::error::{Result, bail};
use crate::model::check::Checked;
use crate::population::history::History;
use crate::population::people::People;

pub struct Interacting;

pub fn vet(_: &Checked) -> Result<()> {
    Ok(())
}

impl Interacting {
    pub fn new(_: &Job, _: &People, _: &Observer) -> Result<Self> {
        bail!(Model, "a model with sums, partners or stop= needs a common clock, which this release lacks")
    }

    pub fn run(&mut self, _: &Job, _: &mut History, _: u64, _: &Team) -> Result<Outcome> {
        bail!(Model, "a model with sums, partners or stop= needs a common clock, which this release lacks")
    }
}
