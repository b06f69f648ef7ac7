//! Personal clocks: terms that follow an individual's own age or time, thinned as independent lives are.
//!
//! Where a factor that reads others multiplies them, the clocks run at a `gain` above it, and a tick is accepted
//! in proportion. Drawing a clock afresh at any moment leaves the law as it is.

use super::agenda::What;
use super::census::NOBODY;
use super::course::Course;
use super::living::NONE;
use super::plan::Plan;
use super::pools::{Bound, without_sums};
use super::sums::Catalogue;
use super::terms::Term;
use super::world::Scene;
use crate::engine::Job;
use crate::engine::hazard::{Hazards, Leg, Rate};
use crate::error::Result;
use crate::expr::graph::{BIRTH, Graph, Id, ONE, Var, reads};
use crate::expr::interval::Interval;
use crate::expr::tape::Evaluator;
use crate::random::uniform;

/// The clocks of the terms that have one common factor.
pub struct Clocks {
    hazards: Hazards,
    /// Whether they are total rates.
    pub nobody: bool,
    pub common: Option<Evaluator>,
    /// Where that factor is not the same for all: what bounds it, and a rule that has it.
    ceiling: Option<(Evaluator, usize)>,
    gain: f64,
    /// The ticks rejected since the gain was set.
    idle: usize,
}

impl Clocks {
    /// `track` is told each node whose ranges a ceiling needs.
    pub fn all(
        graph: &mut Graph,
        catalogue: &Catalogue,
        job: &Job,
        mut terms: Vec<Term>,
        mut track: impl FnMut(&Graph, Id),
    ) -> Vec<Self> {
        terms.sort_by_key(|term| (term.nobody, term.common));
        let groups = terms.chunk_by(|a, b| (a.nobody, a.common) == (b.nobody, b.common));
        let salt = |term: &Term| job.model.rules[term.rule].salt;
        let rate = |term: &Term| Rate { tag: term.rule, root: term.local, salt: salt(term), lethal: false };
        let clocks = groups.map(|terms| {
            let Term { common, nobody, rule, .. } = terms[0];
            let ceiling = (!graph.reads_only(common, reads::TOTAL)).then(|| {
                let bound = without_sums(graph, catalogue, common);
                track(graph, bound);
                (Evaluator::new(graph, &[bound]), rule)
            });
            let hazards = Hazards::new(graph, &terms.iter().map(rate).collect::<Vec<_>>(), job.span);
            let common = (common != ONE).then(|| Evaluator::new(graph, &[common]));
            Self { hazards, nobody, common, ceiling, gain: 1.0, idle: 0 }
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
    /// The factor of a set of clocks, for the individual in `slot`.
    fn factor(&mut self, set: usize, slot: u32) -> f64 {
        let Plan { world, sums, clocks, .. } = &mut *self.plan;
        let Some(common) = &mut clocks[set].common else { return 1.0 };
        let value = common.at(sums.input(world, Scene::new(slot, self.time)));
        common.intensity(0).unwrap_or(value)
    }

    /// The largest that this factor can be for anyone, until the next event.
    fn peak(&mut self, set: usize) -> Result<f64> {
        let Plan { world, ranges, clocks, .. } = &mut *self.plan;
        let Some((ceiling, rule)) = &mut clocks[set].ceiling else { return Ok(self.factor(set, NONE).abs()) };
        let (rule, range) = (
            *rule,
            ceiling.over(|var| match var {
                Var::Total(total) => Interval::point(world.census.total(total, NOBODY)),
                Var::GroupTotal(total) => world.census.extent(total),
                _ => ranges.of(var, (self.time, self.job.span.until)),
            }),
        );
        let peak = Bound::of(range).high;
        if peak.is_finite() { Ok(peak) } else { self.demote(rule, Scene::new(NONE, self.time)).map(|()| 0.0) }
    }

    /// Sets the gain of a set of clocks, and draws them all afresh.
    pub fn rewind(&mut self, set: usize) -> Result<()> {
        let peak = self.peak(set)?;
        let clocks = &mut self.plan.clocks[set];
        // An invalid factor needs ticks too, to be refused at one.
        clocks.gain = if clocks.common.is_some() && peak.is_finite() { 1.5 * peak } else { 1.0 };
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
            let (peak, gain) = (self.peak(set)?, self.plan.clocks[set].gain);
            if if peak.is_finite() { peak > gain } else { gain != 1.0 } {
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
        let common = self.factor(set, slot);
        self.pulse.beat(std::mem::take(&mut self.plan.sums.work) / 16)?;
        if let Some(seen) = fault.or((!(0.0..f64::INFINITY).contains(&common)).then_some(common)) {
            let model = &self.job.model;
            let root = model.rules[rule].timing.root();
            if model.graph.reads(root, reads::SUM) {
                return self.probe(rule, scene, seen).and_then(|_| self.demote(rule, scene));
            }
            return Err(self.bad_rate(rule, scene, seen));
        }
        // The next tick is drawn first, so that the event can cancel it like any other.
        self.wind(set, slot, Some((source, position)))?;
        let clocks = &mut self.plan.clocks[set];
        if clocks.common.is_none() || uniform(&mut self.rng) * clocks.gain < common {
            return self.happen(rule, slot);
        }
        clocks.idle += 1;
        let costs = if clocks.nobody { 1 } else { self.plan.world.living.len() };
        if clocks.idle > costs && self.plan.clocks[set].gain > 3.0 * self.peak(set)? {
            self.rewind(set)
        } else {
            Ok(())
        }
    }
}
