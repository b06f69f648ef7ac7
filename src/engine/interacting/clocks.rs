//! Personal clocks: terms that follow an individual's own age or time, thinned as independent lives are.
//!
//! Where a common factor multiplies them, the clocks run at a `gain` above it, and a tick is accepted
//! in proportion. Drawing a clock afresh at any moment leaves the law as it is.

use super::agenda::What;
use super::census::NOBODY;
use super::course::Course;
use super::living::NONE;
use super::terms::Term;
use super::world::Scene;
use crate::engine::hazard::{Hazards, Leg, Rate};
use crate::engine::{Job, fault};
use crate::error::Result;
use crate::expr::graph::{BIRTH, Graph, ONE, Var, reads};
use crate::expr::tape::Evaluator;
use crate::model::event::When;
use crate::random::uniform;

/// The clocks of the terms that have one common factor.
pub struct Clocks {
    hazards: Hazards,
    /// Whether they are total rates.
    nobody: bool,
    pub common: Option<Evaluator>,
    gain: f64,
    /// The ticks rejected since the gain was set.
    idle: usize,
}

impl Clocks {
    pub fn all(graph: &mut Graph, job: &Job, mut terms: Vec<Term>) -> Vec<Self> {
        terms.sort_by_key(|term| (term.nobody, term.common));
        let groups = terms.chunk_by(|a, b| (a.nobody, a.common) == (b.nobody, b.common));
        let rate = |term: &Term| Rate {
            tag: term.rule,
            root: term.local,
            salt: job.model.rules[term.rule].salt,
            lethal: false,
        };
        let clocks = groups.map(|terms| Self {
            hazards: Hazards::new(graph, &terms.iter().map(rate).collect::<Vec<_>>(), job.span),
            nobody: terms[0].nobody,
            common: (terms[0].common != ONE).then(|| Evaluator::new(graph, &[terms[0].common])),
            gain: 1.0,
            idle: 0,
        });
        clocks.collect()
    }

    pub fn fields(&self) -> &[usize] {
        &self.hazards.fields
    }

    /// The candidates that each rule has had rejected under an envelope since this was last asked.
    pub fn take_rejected(&mut self) -> impl Iterator<Item = (usize, u64)> {
        self.hazards.rejected.iter_mut().map(std::mem::take).enumerate()
    }
}

impl Course<'_> {
    /// The common factor of a set of clocks.
    fn common(&mut self, set: usize) -> f64 {
        let (census, Some(common)) = (&self.plan.world.census, &mut self.plan.clocks[set].common) else { return 1.0 };
        let value = common.at(|var| if let Var::Total(total) = var { census.total(total, NOBODY) } else { f64::NAN });
        common.intensity(0).unwrap_or(value)
    }

    /// Sets the gain of a set of clocks, and draws them all afresh.
    pub fn rewind(&mut self, set: usize) -> Result<()> {
        let common = self.common(set);
        let clocks = &mut self.plan.clocks[set];
        // An invalid factor needs ticks too, to be refused at one.
        clocks.gain = if clocks.common.is_some() && common.is_finite() { 1.5 * common.abs() } else { 1.0 };
        clocks.idle = 0;
        self.agenda.rounds[set] = self.agenda.rounds[set].wrapping_add(1);
        if clocks.nobody {
            return self.wind(set, NONE, None);
        }
        (0..self.plan.world.living.rows.len() as u32).try_for_each(|slot| {
            if self.plan.world.living.rows[slot as usize] == NONE { Ok(()) } else { self.wind(set, slot, None) }
        })
    }

    /// Keeps every gain above its common factor.
    pub fn follow_gains(&mut self) -> Result<()> {
        for set in 0..self.plan.clocks.len() {
            let (common, gain) = (self.common(set), self.plan.clocks[set].gain);
            if if common.is_finite() { common.abs() > gain } else { gain != 1.0 } {
                self.rewind(set)?;
            }
        }
        Ok(())
    }

    /// Draws the clocks of someone who is new, or has changed.
    pub fn wind_all(&mut self, slot: u32) -> Result<()> {
        (0..self.plan.clocks.len())
            .try_for_each(|set| if self.plan.clocks[set].nobody { Ok(()) } else { self.wind(set, slot, None) })
    }

    /// Puts the next tick of each source on the agenda, or that of one source from its position.
    fn wind(&mut self, set: usize, slot: u32, only: Option<(u16, f64)>) -> Result<()> {
        let (clocks, living, span) = (&mut self.plan.clocks[set], &self.plan.world.living, self.job.span);
        if clocks.gain == 0.0 {
            return Ok(());
        }
        let birth = living.fields[BIRTH].get(slot as usize).copied();
        let to = birth.map_or(span.until, |birth| span.until.min(birth + span.age_max));
        let sources =
            clocks.hazards.select(|field| living.fields[field].get(slot as usize).copied().unwrap_or(f64::NAN));
        let (sources, clock) =
            only.map_or((0..sources as u16, f64::NAN), |(source, position)| (source..source + 1, position));
        let leg = Leg { birth: birth.unwrap_or(0.0), from: self.time, to, clock, gain: clocks.gain };
        for source in sources {
            let hit = clocks.hazards.next(source.into(), leg, &mut self.rng, &mut self.pulse)?;
            if hit.time.is_finite() {
                let (clocks, round, rule) = (set as u16, self.agenda.rounds[set], hit.tag as u16);
                self.agenda.push(
                    hit.time,
                    slot,
                    What::Clock { clocks, round, source, rule, position: hit.clock, fault: hit.fault },
                );
            }
        }
        self.pulse.beat(1)
    }

    /// Takes the tick of a clock that is still current.
    pub fn tick(&mut self, slot: u32, what: What) -> Result<()> {
        let What::Clock { clocks, source, rule, position, fault, .. } = what else { return Ok(()) };
        let (set, rule, scene) = (usize::from(clocks), usize::from(rule), Scene::new(slot, self.time));
        self.counts.proposed[rule] += 1;
        let common = self.common(set);
        if let Some(seen) = fault.or((!(0.0..f64::INFINITY).contains(&common)).then_some(common)) {
            let model = &self.job.model;
            let (When::Rate(root) | When::TotalRate(root) | When::At(root)) = model.rules[rule].timing;
            if model.graph.reads(root, reads::SUM) {
                return self.probe(rule, scene, seen).and_then(|_| self.demote(rule, scene));
            }
            let error =
                fault::bad_rate(model, &model.rules[rule], seen, &mut self.plan.world.plainly(&model.graph, scene));
            return Err(self.fail(rule, scene, error.into()));
        }
        // The next tick is drawn first, so that the event can cancel it like any other.
        self.wind(set, slot, Some((source, position)))?;
        let clocks = &mut self.plan.clocks[set];
        if clocks.common.is_none() || uniform(&mut self.rng) * clocks.gain < common {
            return self.happen(rule, slot);
        }
        clocks.idle += 1;
        let costs = if clocks.nobody { 1 } else { self.plan.world.living.len() };
        if clocks.idle > costs && clocks.gain > 3.0 * common { self.rewind(set) } else { Ok(()) }
    }
}
