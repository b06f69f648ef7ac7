//! The bounds from which candidates come.
//!
//! Terms with the same common factor and season form a pool. A pool holds a sum tree of its classes,
//! each weighing its size times its bound, so an event renews only the classes that it touches,
//! however the common factor changes.

use std::hint::select_unpredictable;

use super::census::{Census, NOBODY, keyed};
use super::ranges::{Ranges, SLACK, finite_range};
use super::sums::Catalogue;
use super::terms::{Term, any_term};
use super::tree::SumTree;
use super::world::{Scene, World};
use crate::expr::graph::{BIRTH, ENTRY, Graph, Id, Node, ONE, Var, Who, reads};
use crate::expr::interval::Interval;
use crate::expr::op::Op;
use crate::expr::tape::Evaluator;

/// A tighter bound is worth its cost where it saves this many candidates for each that it keeps.
pub const LOOSE: f64 = 8.0;

/// The bounds of a factor: its size is at most `high`, and it is at least `low`, which is 0 in doubt.
#[derive(Clone, Copy, Debug, Default)]
pub struct Bound {
    pub low: f64,
    /// NaN where the factor is sure to be invalid.
    pub high: f64,
}

impl Bound {
    /// A negative factor gets candidates too: another may be negative as well, or else it is refused.
    #[inline]
    pub fn of(range: Interval) -> Self {
        let depth = if range.lo.is_finite() || range.hi <= 0.0 { 0.0 - range.lo } else { 0.0 };
        let high = if range.is_empty() { f64::NAN } else { range.hi.max(depth) };
        Self { low: if range.nan || range.lo < 0.0 { 0.0 } else { range.lo }, high }
    }
}

#[derive(Clone)]
pub struct Pooled {
    pub term: Term,
    pub local: Evaluator,
    bound: Evaluator,
    grouped: bool,
    /// Whether the class of `I` settles every input of the bound.
    settled: bool,
    pub pool: usize,
}

#[derive(Clone)]
pub struct Pool {
    pub terms: std::ops::Range<usize>,
    pub season: Option<Evaluator>,
    pub season_bound: Bound,
    pub common: f64,
    pub tree: SumTree,
    /// Whether the bound of any term reads the total of a group.
    grouped: bool,
}

impl Pool {
    /// The season as a share of its bound.
    #[inline(always)]
    pub fn season_share(&mut self, time: f64) -> f64 {
        self.season.as_mut().map_or(1.0, |season| season.at(|_| time)) / self.season_bound.high
    }

    /// The rate of its candidates.
    #[inline(always)]
    pub fn weight(&self) -> f64 {
        let members = self.tree.total();
        if members == 0.0 || self.common == 0.0 { 0.0 } else { members * (self.common.abs() * self.season_bound.high) }
    }
}

#[derive(Clone)]
pub struct Pools {
    pub pools: Vec<Pool>,
    pub terms: Vec<Pooled>,
    /// By class and term.
    bounds: Vec<Bound>,
    /// The sum of the terms' bounds, by class and pool.
    sums: Vec<f64>,
    /// Whether the bounds of each class follow the total of a group.
    listens: Vec<bool>,
    /// How many classes have bounds.
    known: usize,
    commons: Evaluator,
    /// The totals over everyone that a local factor reads, each with the range that its bound allows for.
    brackets: Vec<(u32, Interval)>,
    continuous: Vec<bool>,
    /// The key of a class that is the birth of its members.
    birth: Option<usize>,
    /// The times between which the bounds hold.
    pub window: (f64, f64),
    /// Whether any bound, and whether a local one, depends on the window.
    pub timed: bool,
    timed_locally: bool,
    /// A rule that would be better served by a clock for each individual.
    pub doubtful: Option<usize>,
}

/// The fields that the bounds of these terms want as keys of a class.
pub fn key_fields(graph: &Graph, terms: &[Term]) -> Vec<usize> {
    let roots: Vec<Id> = terms.iter().map(|term| term.bound).collect();
    let is_own = |id: Id| graph.reads_only(id, reads::I_FIELD | reads::GROUP_TOTAL);
    // An int that only a kernel reads, a position say, would make a class of each individual.
    let parts = graph
        .order(&roots, |id| is_own(id) || !matches!(graph.node(id), Node::Apply(Op::Mul | Op::Select | Op::And, _)));
    let own = graph.fields(&parts.into_iter().filter(|&id| is_own(id)).collect::<Vec<_>>(), Who::I);
    let is_key =
        |field: &usize| graph.values_of_field[*field].is_some_and(|values| values < usize::MAX || own.contains(field));
    let apart: Vec<Id> = terms.iter().filter(|term| term.apart).map(|term| term.bound).collect();
    let aged = apart.iter().any(|&id| graph.reads(id, reads::I_AGE)).then_some(BIRTH);
    graph.fields(&roots, Who::I).into_iter().filter(is_key).chain(graph.fields(&apart, Who::I)).chain(aged).collect()
}

/// A node whose interval holds that of `root`: each sum is the size of its roster times any of its terms.
pub fn without_sums(graph: &mut Graph, catalogue: &Catalogue, root: Id) -> Id {
    catalogue.without_sums(graph, root, |graph, kernel| {
        let factors = [kernel.count, graph.var(SLACK), any_term(graph, kernel)];
        graph.join(Op::Mul, factors)
    })
}

impl Pools {
    /// Also returns the nodes whose ranges the bounds need.
    pub fn new(
        graph: &mut Graph,
        catalogue: &Catalogue,
        census: &Census,
        mut terms: Vec<Term>,
        age_max: f64,
    ) -> (Self, Vec<Id>) {
        terms.sort_by_key(|term| (term.common, term.season));
        let bounds: Vec<Id> = terms
            .iter()
            .map(|term| {
                let summed = without_sums(graph, catalogue, term.bound);
                keyed(graph, summed, &census.key_nodes)
            })
            .collect();
        let (mut pools, mut commons) = (Vec::new(), Vec::new());
        for group in terms.chunk_by(|a, b| (a.common, a.season) == (b.common, b.season)) {
            let first = pools.last().map_or(0, |pool: &Pool| pool.terms.end);
            let season = (group[0].season != ONE).then(|| Evaluator::new(graph, &[group[0].season]));
            let (season_bound, tree) = (Bound { low: 1.0, high: 1.0 }, SumTree::default());
            let terms = first..first + group.len();
            let grouped = bounds[terms.clone()].iter().any(|&bound| graph.reads(bound, reads::GROUP_TOTAL));
            pools.push(Pool { terms, season, season_bound, common: 0.0, tree, grouped });
            commons.push(group[0].common);
        }
        let vars = graph.vars(&bounds);
        let brackets = vars
            .iter()
            .filter_map(|var| if let Var::Total(total) = *var { Some((total, Interval::EMPTY)) } else { None });
        let birth = graph.field(Who::I, BIRTH);
        let birth = census.key_nodes.iter().position(|&key| key == birth);
        let timed_locally = vars.iter().any(|var| match *var {
            Var::Age(Who::I) if birth.is_some() => true,
            Var::Age(_) => age_max.is_infinite(),
            Var::Field(_, field) => [BIRTH, ENTRY].contains(&(field as usize)),
            var => var == Var::Time,
        });
        let is_settled = |var| match var {
            Var::Slot(k) => (k as usize) < census.key_nodes.len(),
            _ => matches!(var, Var::GroupTotal(_)),
        };
        let terms = terms.into_iter().zip(&bounds).enumerate().map(|(k, (term, &bound))| Pooled {
            term,
            local: Evaluator::new(graph, &[term.local]),
            bound: Evaluator::new(graph, &[bound]),
            grouped: graph.reads(bound, reads::GROUP_TOTAL),
            settled: graph.vars(&[bound]).into_iter().all(is_settled),
            pool: pools.partition_point(|pool| pool.terms.end <= k),
        });
        let pools = Self {
            timed: timed_locally || pools.iter().any(|pool| pool.season.is_some()),
            terms: terms.collect(),
            pools,
            birth,
            bounds: Vec::new(),
            sums: Vec::new(),
            listens: Vec::new(),
            known: 0,
            commons: Evaluator::new(graph, &commons),
            brackets: brackets.collect(),
            continuous: graph.values_of_field.iter().map(Option::is_none).collect(),
            window: (0.0, 0.0),
            timed_locally,
            doubtful: None,
        };
        (pools, bounds)
    }

    #[inline(always)]
    pub fn total(&self) -> f64 {
        self.pools.iter().fold(0.0, |total, pool| total + pool.weight())
    }

    #[inline(always)]
    pub fn bound(&self, class: u32, term: usize) -> Bound {
        self.bounds[class as usize * self.terms.len() + term]
    }

    /// The class and term of a candidate, from a level under the total and a uniform number.
    #[inline(always)]
    pub fn pick(&self, mut level: f64, uniform: impl FnOnce() -> f64) -> (u32, usize) {
        let mut picked = (0, 0);
        for (k, pool) in self.pools.iter().enumerate() {
            let weight = pool.weight();
            picked = select_unpredictable((weight > 0.0) & (level >= 0.0), (k, level.to_bits()), picked);
            level -= weight;
        }
        let pool = &self.pools[picked.0];
        let class = pool.tree.find(f64::from_bits(picked.1) / pool.weight() * pool.tree.total());
        let mut term = pool.terms.start;
        if pool.terms.len() > 1 {
            let mut level = uniform() * self.sums[class as usize * self.pools.len() + picked.0];
            for k in pool.terms.clone() {
                let high = self.bound(class, k).high;
                term = select_unpredictable((high > 0.0) & (level >= 0.0), k, term);
                level -= high;
            }
        }
        (class, term)
    }

    /// Works out the bounds of a class; with `grouped`, only those that read the total of a group.
    fn measure(&mut self, class: u32, census: &Census, ranges: &Ranges, grouped: bool) {
        let (keys, width) = (census.keys_of(class), self.terms.len());
        let birth = self.birth.map(|k| keys[k]);
        let input = |var| match (var, birth) {
            (Var::Age(Who::I), Some(birth)) => ranges.age(birth, self.window),
            _ => known(var, class, census, &self.brackets).unwrap_or_else(|| ranges.of(var, self.window)),
        };
        let point = |var| match var {
            Var::Slot(k) => keys[k as usize],
            Var::GroupTotal(total) => census.total(total, class),
            _ => f64::NAN,
        };
        let is_continuous = |var| match var {
            Var::Field(_, field) => self.continuous[field as usize],
            _ => matches!(var, Var::Time | Var::Age(_) | Var::Total(_)),
        };
        let bounds = &mut self.bounds[class as usize * width..][..width];
        for (pooled, bound) in
            self.terms.iter_mut().zip(bounds.iter_mut()).filter(|(pooled, _)| !grouped || pooled.grouped)
        {
            let range = if pooled.term.nobody != (class == NOBODY) {
                Interval::point(0.0)
            } else if pooled.settled && pooled.bound.at(point) >= 0.0 {
                Interval::point(pooled.bound.value(0))
            } else {
                finite_range(&mut pooled.bound, input, is_continuous)
            };
            if pooled.term.solitary && (range.nan || range.lo < 0.0) {
                self.doubtful = Some(pooled.term.rule);
            }
            *bound = Bound::of(range);
            // What is either 0 or invalid still needs a few candidates to tell.
            if range.nan && bound.high == 0.0 {
                bound.high = 8.0 / ranges.horizon();
            }
        }
        for (k, pool) in self.pools.iter().enumerate() {
            self.sums[class as usize * self.pools.len() + k] =
                bounds[pool.terms.clone()].iter().map(|bound| bound.high).sum();
        }
    }

    /// Renews the weight of a class whose size has changed.
    #[inline(always)]
    pub fn resize(&mut self, class: u32, census: &Census, ranges: &Ranges) {
        let count = census.counts[class as usize];
        // The bounds of an empty class are not kept up, so those of a class of one may be stale.
        let fresh = class as usize >= self.known || count == 1 && census.is_grouped();
        if class as usize >= self.known {
            self.extend(census, ranges);
        } else if fresh && self.listens[class as usize] {
            self.measure(class, census, ranges, true);
        }
        let sums = &self.sums[class as usize * self.pools.len()..];
        for (pool, &sum) in self.pools.iter_mut().zip(sums).filter(|(_, sum)| **sum != 0.0 || fresh) {
            pool.tree.set(class, if count == 0 { 0.0 } else { f64::from(count) * sum });
        }
    }

    /// Gives their bounds to any classes that are new.
    #[inline(always)]
    pub fn admit(&mut self, census: &Census, ranges: &Ranges) {
        if census.counts.len() > self.known {
            self.extend(census, ranges);
        }
    }

    fn extend(&mut self, census: &Census, ranges: &Ranges) {
        let classes = census.counts.len();
        self.bounds.resize(classes * self.terms.len(), Bound::default());
        self.sums.resize(classes * self.pools.len(), 0.0);
        self.listens.resize(classes, false);
        for class in std::mem::replace(&mut self.known, classes) as u32..classes as u32 {
            self.measure(class, census, ranges, false);
            self.listens[class as usize] = census.is_grouped() && self.may_listen(class, census);
        }
    }

    /// False if the keys of a class make every bound 0 that reads the total of a group, whatever that total is.
    fn may_listen(&mut self, class: u32, census: &Census) -> bool {
        let bounds = &self.bounds[class as usize * self.terms.len()..];
        let input = |var| {
            let key = if let Var::Slot(k) = var { census.keys_of(class).get(k as usize) } else { None };
            key.map_or(Interval { nan: true, ..Interval::ALL }, |&key| Interval::point(key))
        };
        self.terms.iter_mut().zip(bounds).filter(|(pooled, _)| pooled.grouped).any(|(pooled, bound)| {
            bound.high != 0.0 || {
                let range = pooled.bound.over(input);
                range.nan || (range.lo, range.hi) != (0.0, 0.0)
            }
        })
    }

    /// Renews the classes that read a group whose totals have changed.
    #[inline]
    pub fn regroup(&mut self, census: &mut Census, ranges: &Ranges) {
        while let Some((grouping, group)) = census.changed_groups.pop() {
            for &class in census.readers(grouping, group) {
                let count = census.counts[class as usize];
                if !self.listens[class as usize] || count == 0 {
                    continue;
                }
                self.measure(class, census, ranges, true);
                let sums = &self.sums[class as usize * self.pools.len()..];
                for (pool, sum) in self.pools.iter_mut().zip(sums).filter(|(pool, _)| pool.grouped) {
                    pool.tree.set(class, f64::from(count) * sum);
                }
            }
        }
    }

    /// Renews the common factors. Returns whether every total is still inside its bracket.
    #[inline(always)]
    pub fn recount(&mut self, census: &Census) -> bool {
        self.set_commons(|var| if let Var::Total(total) = var { census.total(total, NOBODY) } else { f64::NAN });
        self.brackets.iter().all(|&(total, bracket)| bracket.contains(census.total(total, NOBODY)))
    }

    #[inline(always)]
    pub fn set_commons(&mut self, total: impl FnMut(Var) -> f64) {
        let commons = &mut self.commons;
        commons.run(total);
        for (k, pool) in self.pools.iter_mut().enumerate() {
            let common = commons.value(k);
            pool.common = if common < 0.0 { commons.intensity(k).unwrap_or(common) } else { common };
        }
    }

    /// Sets the window and renews the seasons. Returns whether local bounds depend on it.
    pub fn set_window(&mut self, window: (f64, f64)) -> bool {
        self.window = window;
        for pool in &mut self.pools {
            if let Some(season) = &mut pool.season {
                let range = finite_range(season, |_| Interval::new(window.0, window.1), |_| true);
                pool.season_bound = Bound::of(range);
                if range.nan || range.lo < 0.0 {
                    let solitary = self.terms[pool.terms.clone()].iter().find(|pooled| pooled.term.solitary);
                    self.doubtful = solitary.map(|pooled| pooled.term.rule).or(self.doubtful);
                }
            }
        }
        self.timed_locally
    }

    /// Asks for personal clocks where the candidates of a term come so fast that the one clock would barely move.
    pub fn heed_rounding(&mut self) {
        let step = self.window.0.next_up() - self.window.0;
        for pool in self.pools.iter().filter(|pool| pool.weight().is_finite() && pool.weight() * step > 1e-3) {
            let highest = |term: usize| self.bounds.iter().skip(term).step_by(self.terms.len()).map(|bound| bound.high);
            let heaviest = pool.terms.clone().map(|term| (highest(term).fold(0.0, f64::max), self.terms[term].term));
            let heaviest = heaviest.max_by(|a, b| a.0.total_cmp(&b.0)).filter(|(_, term)| term.solitary);
            self.doubtful = heaviest.map(|(_, term)| term.rule).or(self.doubtful);
        }
    }

    /// Renews every class, with brackets that are `roomy` or else hold one value.
    pub fn renew(&mut self, census: &Census, ranges: &Ranges, roomy: bool) {
        for (total, bracket) in &mut self.brackets {
            let value = census.total(*total, NOBODY);
            // Many classes are costly to renew, so their brackets are wide.
            let (below, above) =
                if census.counts.len() > 64 { (0.5, value.abs() + 4.0) } else { (0.06, 0.06 * value.abs()) };
            let room = Interval::new(value - below * value.abs(), value + above);
            let room = if value.fract() == 0.0 { Interval::new(room.lo.ceil(), room.hi.floor()) } else { room };
            *bracket = if roomy && value.is_finite() { room } else { Interval::point(value) };
        }
        self.known = 0;
        self.extend(census, ranges);
        let width = self.pools.len();
        for (k, pool) in self.pools.iter_mut().enumerate() {
            let weight = |(class, &count): (usize, &u32)| {
                if count == 0 { 0.0 } else { f64::from(count) * self.sums[class * width + k] }
            };
            pool.tree.fill(census.counts.iter().enumerate().map(weight));
        }
    }

    /// Whether the bounds hold only while totals stay within brackets.
    pub fn has_brackets(&self) -> bool {
        !self.brackets.is_empty()
    }

    /// The rate of a rule's candidates for the individual of a scene, and what it would be under their own bound.
    pub fn compare(&mut self, rule: usize, world: &World, ranges: &Ranges, scene: Scene) -> (f64, f64) {
        let (class, mut rates) = (world.census.class(scene.i), (0.0, 0.0));
        for k in 0..self.terms.len() {
            let (pool, shared) = (&self.pools[self.terms[k].pool], self.bound(class, k).high);
            if self.terms[k].term.rule == rule && shared > 0.0 {
                let own = self.terms[k].bound.over(|var| match var {
                    Var::Field(Who::I, _) | Var::Age(Who::I) => Interval::point(world.read(scene, var)),
                    _ => {
                        known(var, class, &world.census, &self.brackets).unwrap_or_else(|| ranges.of(var, self.window))
                    }
                });
                let factor = pool.common.abs() * pool.season_bound.high;
                rates = (rates.0 + factor * shared, rates.1 + factor * Bound::of(own).high);
            }
        }
        rates
    }

    /// A class and a term whose candidates have no finite rate.
    pub fn unbounded(&self, census: &Census) -> Option<(u32, usize)> {
        let weight = |pool: &Pool, class: u32, term: usize| {
            let local = f64::from(census.counts[class as usize]) * self.bound(class, term).high;
            let silent = census.counts[class as usize] == 0 || local == 0.0 || pool.common == 0.0;
            if silent { 0.0 } else { (local * pool.common * pool.season_bound.high).abs() }
        };
        let all = self.pools.iter().flat_map(|pool| {
            (0..self.known as u32)
                .flat_map(move |class| pool.terms.clone().map(move |term| (weight(pool, class, term), class, term)))
        });
        all.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, class, term)| (class, term))
    }
}

/// The range of an input that the class of `I` settles.
#[inline]
fn known(var: Var, class: u32, census: &Census, brackets: &[(u32, Interval)]) -> Option<Interval> {
    match var {
        Var::Slot(k) => census.keys_of(class).get(k as usize).map(|&key| Interval::point(key)),
        Var::GroupTotal(total) => Some(Interval::point(census.total(total, class))),
        Var::Total(total) => brackets.iter().find(|bracket| bracket.0 == total).map(|bracket| bracket.1),
        _ => None,
    }
}
