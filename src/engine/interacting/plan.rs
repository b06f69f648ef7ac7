//! All that follows from a model and the way in which each of its rates is taken apart.

use super::census::Census;
use super::clocks::Clocks;
use super::flows::{Flows, companions};
use super::lease::Lease;
use super::living::Living;
use super::lots::{Batch, CROWD, MAX_LOTS, Verdict, deed};
use super::picker::Picker;
use super::pools::{Pools, key_fields};
use super::prospects::Prospects;
use super::ranges::{Assumptions, Ranges};
use super::sums::Catalogue;
use super::terms::{Mode, Splitter};
use super::turnover::Turnover;
use super::world::{FullSums, World};
use crate::engine::Job;
use crate::engine::effect::Effect;
use crate::error::Result;
use crate::expr::graph::{Graph, ID, Id, Who, reads};
use crate::expr::tape::Evaluator;
use crate::model::check::Rule;
use crate::model::event::When;

/// How one rule is carried out.
pub struct Action {
    pub effect: Effect,
    /// Draws `I`, for a total rate.
    pub subject: Option<Picker>,
    pub partner: Option<Picker>,
}

pub struct Plan {
    pub modes: Vec<Mode>,
    pub graph: Graph,
    pub world: World,
    pub ranges: Ranges,
    pub assumptions: Assumptions,
    pub sums: FullSums,
    pub pools: Pools,
    pub clocks: Vec<Clocks>,
    pub actions: Vec<Action>,
    /// The condition that ends the run, and whether it holds a sum that no total follows.
    pub stop: Option<(Evaluator, bool)>,
    /// The scheduled rules of individuals.
    pub scheduled: Vec<usize>,
    /// Whether each field is read by a personal clock or a schedule.
    pub timing: Vec<bool>,
    /// Whether any rule changes a trait.
    pub updates: bool,
    /// Whether the totals follow from the sizes of the classes, and nothing but common factors waits for them.
    pub lazy: bool,
    pub batch: Option<Box<Batch>>,
    pub lease: Lease,
    pub turnover: Option<Box<Turnover>>,
    pub flows: Option<Box<Flows>>,
}

impl Plan {
    /// The plan for `living`, whom its census does not hold yet.
    pub fn new(job: &Job, living: Living, modes: Vec<Mode>) -> Result<Self> {
        let model = &*job.model;
        let (mut graph, mut catalogue) = (model.graph.clone(), Catalogue::default());
        let (mut ranges, mut assumptions) = (Ranges::new(&graph, job.span), Assumptions::default());
        let mut actions = Vec::new();
        for rule in &model.rules {
            let (graph, catalogue) = (&mut graph, &mut catalogue);
            let effect = Effect::new(model, rule, |roots| {
                let roots: Vec<Id> = roots.iter().map(|&root| catalogue.rewrite(graph, root, false)).collect();
                Evaluator::new(graph, &roots)
            });
            let subject = (matches!(rule.timing, When::TotalRate(_)) && !rule.is_entry()).then(|| {
                let condition = catalogue.rewrite(graph, rule.condition, false);
                Picker::subject(graph, catalogue, condition)
            });
            let partner = rule.partner.map(|weight| {
                let weight = catalogue.rewrite(graph, weight, false);
                let picker = Picker::partner(graph, catalogue, weight);
                ranges.track(graph, &[picker.kernel.weight], &living);
                picker
            });
            actions.push(Action { effect, subject, partner });
        }
        let is_plain =
            |rule: &Rule| matches!(rule.timing, When::Rate(_)) && deed(&graph, rule, [true; 2]) != Verdict::Accepted;
        let is_crowd = living.len() >= CROWD && model.stop.is_none() && model.rules.iter().all(is_plain);
        let mut split = |batched| {
            let proves = &mut |graph: &mut Graph, catalogue: &Catalogue, root| {
                assumptions.assume(graph, catalogue, root, &mut ranges, &living)
            };
            let mut splitter = Splitter { graph: &mut graph, catalogue: &mut catalogue, batched, proves };
            let terms = actions.iter().zip(&modes).enumerate().map(|(rule, (action, &mode))| {
                splitter.terms(model, rule, mode, action.subject.as_ref().map(|subject| subject.kernel.count))
            });
            terms.collect::<Result<Vec<_>>>().map(|terms| terms.concat())
        };
        let mut terms = split(false)?;
        let draws = terms.iter().any(|term| term.draws.is_some());
        if (draws || is_crowd) && terms.iter().any(|term| term.personal) {
            let batched = split(true)?;
            // One personal clock that is left ends the gain, unless a kernel is batched.
            terms = if draws || batched.iter().all(|term| !term.personal) { batched } else { terms };
        }
        let stop = model.stop.map(|stop| {
            let stop = catalogue.rewrite(&mut graph, stop, false);
            let full = graph.order(&[stop], |id| graph.is_sum(id)).iter().any(|id| catalogue.kernels.contains_key(id));
            (Evaluator::new(&graph, &[stop]), full || graph.reads(stop, reads::GROUP_TOTAL))
        });

        let (personal, pooled): (Vec<_>, Vec<_>) = terms.into_iter().partition(|term| term.personal);
        let mut keys = key_fields(&graph, &pooled);
        keys.extend(companions(model, &keys));
        let census = Census::new(&mut graph, &catalogue, keys);
        let (pools, bounds) = Pools::new(&mut graph, &catalogue, &census, pooled, model.age_max);
        ranges.track(&graph, &bounds, &living);
        let clocks =
            Clocks::all(&mut graph, &catalogue, job, personal, |graph, root| ranges.track(graph, &[root], &living));

        let (mut scheduled, mut timing) = (Vec::new(), vec![false; living.fields.len()]);
        for (number, rule) in model.rules.iter().enumerate().filter(|(_, rule)| !rule.is_entry()) {
            if let When::At(time) = rule.timing {
                scheduled.push(number);
                graph.fields(&[time], Who::I).into_iter().for_each(|field| timing[field] = true);
            }
        }
        clocks.iter().flat_map(Clocks::fields).for_each(|&field| timing[field] = true);
        let sums = FullSums::new(&mut graph, &catalogue);
        let (world, updates) =
            (World { living, census, age_max: model.age_max }, model.rules.iter().any(|rule| !rule.updates.is_empty()));
        let counted = world.census.goes_by_class() && clocks.iter().all(|clocks| clocks.common.is_none());
        let lazy = counted && !world.census.is_grouped() && !pools.has_brackets() && stop.is_none();
        let moves = counted && stop.as_ref().is_none_or(|stop| !stop.1);
        // Children who are entered in bulk get no clock and no schedule, and their ids widen no range.
        let is_idle = clocks.iter().all(|clocks| clocks.nobody) && scheduled.is_empty();
        let bulk = [lazy && is_idle && !ranges.tracked.contains(&ID), lazy];
        let (batch, lease, flows) = (Batch::new(job, &mut graph, &pools, &world.census, bulk), Lease::new(), None);
        let mut plan = Self {
            modes,
            graph,
            world,
            ranges,
            assumptions,
            sums,
            pools,
            clocks,
            actions,
            stop,
            scheduled,
            timing,
            updates,
            lazy,
            batch,
            lease,
            turnover: None,
            flows,
        };
        plan.flows = Flows::new(model, &mut plan, &catalogue).filter(|_| moves);
        plan.turnover = if bulk[0] { Prospects::new(job, &mut plan).map(Turnover::new) } else { None };
        Ok(plan)
    }

    /// Whether a batch of candidates could pay now.
    pub fn may_batch(&self) -> bool {
        let is_crowded = self.batch.as_ref().is_some_and(|batch| self.world.living.len() >= batch.fewest);
        is_crowded && self.world.census.counts.len() <= MAX_LOTS
    }
}
