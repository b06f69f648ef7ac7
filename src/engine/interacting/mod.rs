//! The engine for populations that need one clock.
//!
//! A [`Plan`] takes each rate apart into terms and keeps their bounds. A [`Course`] is one run of it.
//! Candidates come one at a time (`course`), in batches on columns (`batch`), in windows of births and deaths
//! (`turnover`), or as moves between counted classes (`moves` where they are few, `patches` where they are many).
//! All give the same law, and a run changes between them freely.

mod agenda;
mod batch;
mod census;
mod clocks;
mod course;
mod flows;
mod happen;
mod lease;
mod living;
mod lots;
mod movers;
mod moves;
mod numbering;
mod patches;
mod picker;
mod plan;
mod points;
mod pools;
mod prospects;
mod queue;
mod ranges;
mod series;
mod sums;
mod terms;
mod tree;
mod turnover;
mod turns;
mod upkeep;
mod world;

use super::control::Team;
use super::observe::Observer;
use super::{Job, Outcome};
use crate::error::Result;
use crate::expr::column::any;
use crate::expr::graph::{BIRTH, Var};
use crate::population::history::History;
use crate::population::people::People;
use course::Course;
use living::Living;
use plan::Plan;
use series::Series;
use terms::Mode;
pub use terms::vet;

pub struct Interacting {
    /// Nobody, with the fields that are read.
    blank: Living,
    /// Made by the first run; all runs start from the same people.
    plan: Option<Plan>,
    /// The plan that every run starts with, while a run that had to change it has left another.
    first: Option<Plan>,
    series: Series,
}

/// The rows that are alive at the start, and those that join later, the earliest last.
fn roll_call(job: &Job, people: &People) -> (Vec<u32>, Vec<u32>) {
    let is_late = |time: f64| time > job.span.start;
    if !(any(&people.death, |death| !death.is_nan()) || any(&people.birth, is_late) || any(&people.entry, is_late)) {
        return ((0..people.len() as u32).collect(), Vec::new());
    }
    let (mut present, mut awaited) = (Vec::with_capacity(people.len()), Vec::new());
    for row in (0..people.len()).filter(|&row| people.death[row].is_nan()) {
        if people.arrival(row) <= job.span.start { &mut present } else { &mut awaited }.push(row as u32);
    }
    awaited.sort_by(|&a, &b| people.arrival(a as usize).total_cmp(&people.arrival(b as usize)));
    awaited.reverse();
    (present, awaited)
}

impl Interacting {
    pub fn new(job: &Job, observer: &Observer) -> Self {
        let (model, watch) = (&job.model, &observer.watch);
        let vars = [model.graph.vars(&model.roots()), watch.graph.vars(&watch.roots())].concat();
        let reads = |field: usize| {
            field == BIRTH && model.age_max.is_finite()
                || vars.iter().any(|var| match *var {
                    Var::Field(_, read) => read as usize == field,
                    Var::Age(_) => field == BIRTH,
                    _ => false,
                })
        };
        Self { blank: Living::new(model.traits.len(), reads), plan: None, first: None, series: Series::new(watch) }
    }

    pub fn run(&mut self, job: &Job, history: &mut History, key: u64, team: &Team) -> Result<Outcome> {
        // Those keys serve independent lives, and newcomers get none here.
        history.people.keys.clear();
        let (present, awaited) = roll_call(job, &history.people);
        if self.first.is_some() {
            self.plan = self.first.take();
        }
        let plan = if let Some(plan) = &mut self.plan {
            plan.world.living.reset(&history.people, present);
            plan
        } else {
            let mut living = self.blank.clone();
            living.reset(&history.people, present);
            self.plan.insert(Plan::new(job, living, vec![Mode::Pooled; job.model.rules.len()])?)
        };
        Course::new(job, (plan, &mut self.first, &mut self.series), history, awaited, key, team.control).run()
    }
}
