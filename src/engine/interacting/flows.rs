//! Compartments: the flows between classes, and those of them that are moves.
//!
//! An event that only sets keys of a class to constants, at a rate that is the same throughout the
//! class, is a move: only the sizes of the classes need to follow it at once.

use super::census::{Census, NOBODY};
use super::plan::Plan;
use super::points::Waits;
use super::sums::Catalogue;
use crate::expr::factor::{self, Rules};
use crate::expr::graph::{Graph, Id, TRAITS, Var, Who};
use crate::expr::tape::Evaluator;
use crate::model::check::{Checked, Rule};
use crate::model::event::When;
use crate::population::history::Record;

pub const MAX_CLASSES: usize = 64;
pub const MAX_FLOWS: usize = 64;
/// How many moves are put off at most.
const PUT_OFF: usize = 256;

/// The candidates of one class and term.
#[derive(Clone, Copy)]
pub struct Flow {
    pub class: u32,
    /// Where it leads, if it is a move and that is known; otherwise `NOBODY`.
    pub target: u32,
    pub term: usize,
    pub pool: usize,
    pub rule: usize,
    /// The bound on season and local factor together.
    pub high: f64,
    /// The share of its candidates that need no look at the season.
    pub sure: f64,
}

/// A move whose individual has yet to be looked up.
#[derive(Clone, Copy, Default)]
pub struct Move {
    pub time: f64,
    pub flow: u32,
    /// Their position in the class that they leave, and in the one that they join.
    pub places: [u32; 2],
    /// Their slot, once it is looked up.
    pub slot: u32,
}

/// The moves that are put off.
pub struct Pending {
    moves: [Move; PUT_OFF],
    len: usize,
}

impl Pending {
    #[inline(always)]
    pub fn is_full(&self) -> bool {
        self.len == PUT_OFF
    }

    #[inline(always)]
    pub fn push(&mut self, step: Move) {
        self.moves[self.len] = step;
        self.len += 1;
    }

    pub fn moves(&self) -> &[Move] {
        &self.moves[..self.len]
    }

    pub fn moves_mut(&mut self) -> &mut [Move] {
        &mut self.moves[..self.len]
    }

    pub fn clear(&mut self) {
        self.len = 0;
    }
}

/// A trait that a move sets: its position among the traits and among the keys, and its new value.
pub type Setting = (usize, usize, f64);

pub struct Flows {
    /// For each rule that can be a move, what it sets.
    pub settings: Vec<Option<Vec<Setting>>>,
    /// Each field that a move sets, and its position among the keys.
    pub set: Vec<(usize, usize)>,
    /// By class and rule, where a move has been seen to lead.
    targets: Vec<u32>,
    /// If every common factor is so: the part of each that no move changes, and the one total by which that is multiplied.
    pub linear: Option<(Evaluator, Vec<Option<u32>>)>,
    pub flows: Vec<Flow>,
    /// The totals, ahead of the census.
    pub totals: Vec<f64>,
    pub waits: Waits,
    pub pending: Pending,
    /// Room for the records that each flow adds to the log.
    pub records: Vec<Record>,
    /// The classes and positions whose members' own records are out of date; none if there are too many to list.
    pub stale: Option<Vec<(u32, u32)>>,
}

/// Whether a rule only sets traits of `I` to constants.
fn sets_constants(graph: &Graph, rule: &Rule) -> bool {
    let plain = rule.spawns.is_empty() && rule.partner.is_none() && !rule.removes[0] && !rule.updates.is_empty();
    let constant = |id| graph.value(id).is_some_and(|value| !value.is_nan());
    plain && matches!(rule.timing, When::Rate(_)) && rule.updates.iter().all(|update| constant(update.value))
}

/// The bools and categories that a rule sets along with one of `keys`, and that must be keys too for it to be a move.
pub fn companions(model: &Checked, keys: &[usize]) -> Vec<usize> {
    let is_few = |field: usize| model.graph.values_of_field[field].is_some_and(|values| values <= MAX_CLASSES);
    let fields = |rule: &Rule| rule.updates.iter().map(|update| TRAITS + update.index).collect::<Vec<_>>();
    let sets = model.rules.iter().filter(|rule| sets_constants(&model.graph, rule)).map(fields);
    let sets = sets.filter(|set| {
        set.iter().any(|field| keys.contains(field)) && set.iter().all(|&field| is_few(field) || keys.contains(&field))
    });
    sets.flatten().collect()
}

struct Apart;

impl Rules for Apart {
    fn kind(&self, _: &Graph, _: Id) -> Option<u8> {
        None
    }
}

impl Flows {
    /// None where no rule can be a move.
    pub fn new(model: &Checked, plan: &mut Plan, catalogue: &Catalogue) -> Option<Box<Self>> {
        let (graph, keys) = (&mut plan.graph, &plan.world.census.key_nodes);
        // A move leaves the rosters as they are, and every key that is more than a trait.
        let groupings = catalogue.rosters.iter().filter_map(|roster| roster.grouping);
        let places = groupings.flat_map(|grouping| &catalogue.groupings[grouping]).map(|pair| pair[0]);
        let formulas = keys.iter().copied().filter(|&key| graph.as_var(key).is_none());
        let fixed: Vec<Id> =
            catalogue.rosters.iter().map(|roster| roster.weight).chain(places).chain(formulas).collect();
        let followed = [&graph.fields(&fixed, Who::I)[..], &plan.ranges.tracked].concat();
        let settings = |rule: &Rule| {
            let settings = rule.updates.iter().map(|update| {
                let field = TRAITS + update.index;
                let key = keys.iter().position(|&key| graph.as_var(key) == Some(Var::Field(Who::I, field as u32)))?;
                let free = !plan.timing[field] && !followed.contains(&field);
                Some((update.index, key, graph.value(update.value).filter(|_| free)?))
            });
            settings.collect::<Option<Vec<_>>>().filter(|_| sets_constants(graph, rule))
        };
        let settings: Vec<_> = model.rules.iter().map(settings).collect();
        let mut set: Vec<_> =
            settings.iter().flatten().flatten().map(|setting| (TRAITS + setting.0, setting.1)).collect();
        set.sort_unstable();
        set.dedup();
        if set.is_empty() {
            return None;
        }
        let weight =
            |var| if let Var::Total(total) = var { Some(catalogue.totals[total as usize].weight) } else { None };
        let split = plan.pools.pools.iter().map(|pool| {
            let mut fixed = factor::factors(graph, &Apart, plan.pools.terms[pool.terms.start].term.common);
            let weights = |id| graph.vars(&[id]).into_iter().filter_map(weight).collect::<Vec<_>>();
            let is_set = |&field: &usize| set.iter().any(|set| set.0 == field);
            let moving = fixed.take(|id| graph.fields(&weights(id), Who::I).iter().any(is_set));
            let total = match (
                &moving.gates[..],
                moving.factors.iter().map(|&id| graph.as_var(id)).collect::<Vec<_>>().as_slice(),
            ) {
                ([], []) => None,
                ([], &[Some(Var::Total(total))]) => Some(total),
                _ => return None,
            };
            Some((fixed.join(graph), total))
        });
        let linear =
            split.collect::<Option<(Vec<_>, Vec<_>)>>().map(|(fixed, totals)| (Evaluator::new(graph, &fixed), totals));
        let (targets, totals) = (vec![NOBODY; MAX_CLASSES * settings.len()], vec![0.0; catalogue.totals.len()]);
        Some(Box::new(Self {
            settings,
            set,
            targets,
            linear,
            flows: Vec::new(),
            totals,
            waits: Waits::new(0),
            pending: Pending { moves: [Move::default(); PUT_OFF], len: 0 },
            records: Vec::new(),
            stale: Some(Vec::new()),
        }))
    }

    /// Forgets the classes, and draws from `key` from now on.
    pub fn start(&mut self, key: u64) {
        self.waits = Waits::new(key);
        self.targets.truncate(MAX_CLASSES * self.settings.len());
        self.targets.fill(NOBODY);
        self.pending.clear();
        self.stale = Some(Vec::new());
    }

    /// Notes where a rule has taken someone.
    #[inline]
    pub fn learn(&mut self, rule: usize, from: u32, to: u32) {
        if (from.max(to) as usize) < MAX_CLASSES && self.settings[rule].is_some() {
            self.targets[from as usize * self.settings.len() + rule] = to;
        }
    }

    /// Where a rule that can be a move takes the members of a class.
    #[inline(always)]
    pub fn target(&mut self, census: &mut Census, class: u32, rule: usize) -> u32 {
        let place = class as usize * self.settings.len() + rule;
        if self.targets.get(place).is_none_or(|&target| target == NOBODY) {
            let settings = self.settings[rule].iter().flatten();
            let target = census.class_with(class, settings.map(|&(_, key, value)| (key, value)));
            census.classes.open(target);
            self.targets.resize(self.targets.len().max(place + 1), NOBODY);
            // Who stays in their class makes no move.
            self.targets[place] = if target == class { NOBODY } else { target };
        }
        self.targets[place]
    }

    /// Lists the flows and copies the totals. Returns whether there are few, which the totals alone drive.
    pub fn lay_out(&mut self, Plan { world, pools, .. }: &Plan) -> bool {
        let census = &world.census;
        self.flows.clear();
        if census.counts.len() > MAX_CLASSES || census.is_grouped() || pools.has_brackets() {
            return false;
        }
        for class in 0..census.counts.len() as u32 {
            // Ints add up exactly, so these totals are those of the census.
            if !census.weights(class).iter().all(|weight| weight.abs() < 1e6 && *weight == f64::from(*weight as i32)) {
                return false;
            }
            for (term, pooled) in pools.terms.iter().enumerate() {
                let (bound, season) = (pools.bound(class, term), pools.pools[pooled.pool].season_bound);
                if bound.high != 0.0 {
                    let (rule, exact) = (pooled.term.rule, bound.low == bound.high && pooled.term.draws.is_none());
                    let target = if exact { self.targets[class as usize * self.settings.len() + rule] } else { NOBODY };
                    let (high, sure) = (bound.high * season.high, season.low / season.high);
                    self.flows.push(Flow { class, target, term, pool: pooled.pool, rule, high, sure });
                }
            }
        }
        (0..).zip(&mut self.totals).for_each(|(number, total)| *total = census.total(number, NOBODY));
        self.flows.len() <= MAX_FLOWS
    }
}
