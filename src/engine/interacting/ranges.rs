//! The values that the living hold, from which bounds and signs follow.

use std::hint::select_unpredictable;

use super::living::{Living, NONE};
use super::sums::Catalogue;
use crate::engine::hazard::Span;
use crate::expr::graph::{BIRTH, ENTRY, Graph, Id, Node, Var, Who};
use crate::expr::interval::Interval;
use crate::expr::op::Op;
use crate::expr::tape::Evaluator;
use crate::math;

/// After this many widenings a range is padded, so that a drifting trait does not renew the bounds at each event.
const PATIENCE: u32 = 16;

/// An input that is 1, give or take the rounding of a long sum.
pub const SLACK: Var = Var::Slot(u32::MAX - 2);

#[derive(Clone, Debug)]
pub struct Ranges {
    span: Span,
    /// By field. Those of births and entries hold only their start, for newcomers move the end.
    ranges: Vec<Interval>,
    /// The fields whose ranges follow the living.
    pub tracked: Vec<usize>,
    widenings: u32,
}

impl Ranges {
    pub fn new(graph: &Graph, span: Span) -> Self {
        let range = |values: &Option<usize>| match *values {
            Some(values @ ..usize::MAX) => Interval::new(0.0, (values - 1) as f64),
            _ => Interval::EMPTY,
        };
        Self { span, ranges: graph.values_of_field.iter().map(range).collect(), tracked: Vec::new(), widenings: 0 }
    }

    /// Follows the fields under `roots` from now on.
    pub fn track(&mut self, graph: &Graph, roots: &[Id], living: &Living) {
        for var in graph.vars(roots) {
            let field = match var {
                Var::Field(_, field) => field as usize,
                Var::Age(_) if self.span.age_max.is_infinite() => BIRTH,
                _ => continue,
            };
            if graph.values_of_field[field].is_none_or(|values| values == usize::MAX) && !self.tracked.contains(&field)
            {
                self.tracked.push(field);
                self.measure(field, living);
            }
        }
    }

    fn measure(&mut self, field: usize, living: &Living) {
        // A free slot stands for the first who lives, so that the loop needs no branch.
        let (values, rows) = (&living.fields[field], &living.rows);
        let range = living.slots().next().map_or(Interval::EMPTY, |first| {
            let slots =
                rows.iter().enumerate().map(|(slot, &row)| select_unpredictable(row == NONE, first as usize, slot));
            Interval::of(slots.map(|slot| values[slot]))
        });
        self.ranges[field] = if field == BIRTH || field == ENTRY { range.including(f64::INFINITY) } else { range };
    }

    /// Narrows the ranges to what the living hold now.
    pub fn survey(&mut self, living: &Living) {
        (0..self.tracked.len()).for_each(|k| self.measure(self.tracked[k], living));
        self.widenings = 0;
    }

    fn is_padded(&self) -> bool {
        self.widenings > PATIENCE
    }

    /// Takes in the fields of a slot, and returns whether a range had to widen.
    #[inline(always)]
    pub fn admit(&mut self, living: &Living, slot: u32) -> bool {
        let mut widened = false;
        for k in 0..self.tracked.len() {
            let (field, value) = (self.tracked[k], living.get(slot, self.tracked[k]));
            if !self.ranges[field].contains(value) {
                self.widen(field, value);
                widened = true;
            }
        }
        widened
    }

    #[cold]
    fn widen(&mut self, field: usize, value: f64) {
        self.widenings += 1;
        let (old, new) = (self.ranges[field], self.ranges[field].including(value));
        let pad = if self.is_padded() && (new.hi - new.lo).is_finite() { (new.hi - new.lo) / 8.0 } else { 0.0 };
        let far = if value > old.hi { value + pad } else { value - pad };
        self.ranges[field] = new.including(if far * value > 0.0 { far } else { value });
    }

    /// The values of a trait that would widen no range.
    pub fn admitted(&self, field: usize) -> Interval {
        if self.tracked.contains(&field) { self.ranges[field] } else { Interval::ALL }
    }

    /// The length of the run, or 1 if it has none.
    pub fn horizon(&self) -> f64 {
        if self.span.until > self.span.start { self.span.until - self.span.start } else { 1.0 }
    }

    /// The ages between two times of someone born at `birth`.
    pub fn age(&self, birth: f64, (from, to): (f64, f64)) -> Interval {
        let [young, old] =
            [from, to].map(|time| math::age(time, birth, self.span.age_max).clamp(0.0, self.span.age_max));
        Interval::new(young, old)
    }

    /// The range of a field, an age or the time, between two times.
    #[inline]
    pub fn of(&self, var: Var, (from, to): (f64, f64)) -> Interval {
        match var {
            Var::Field(_, field) => match self.ranges[field as usize] {
                range if field as usize == BIRTH || field as usize == ENTRY => Interval::new(range.lo.min(to), to),
                range if range.is_empty() => Interval::point(0.0),
                range => range,
            },
            Var::Age(_) if self.span.age_max.is_finite() => Interval::new(0.0, self.span.age_max),
            Var::Age(_) => Interval::new(0.0, (to - self.ranges[BIRTH].lo).max(0.0) * (1.0 + 1e-12)),
            Var::Time => Interval::new(from, to),
            SLACK => Interval::new(1.0 - 1e-10, 1.0 + 1e-10),
            _ => Interval::new(0.0, 1.0),
        }
    }
}

/// Nodes that a plan takes never to be negative, as long as the ranges show it.
#[derive(Clone, Debug, Default)]
pub struct Assumptions(Vec<Evaluator>);

/// An input that stands for any number of individuals.
const HEADCOUNT: Var = Var::Slot(u32::MAX - 1);

fn holds(assumption: &mut Evaluator, ranges: &Ranges) -> bool {
    let whole = (ranges.span.start, ranges.span.until);
    assumption.over(|var| if var == HEADCOUNT { Interval::new(0.0, 1e12) } else { ranges.of(var, whole) }).lo >= 0.0
}

impl Assumptions {
    /// Whether `root` cannot be negative; if so, it is checked again whenever a range widens.
    pub fn assume(
        &mut self,
        graph: &mut Graph,
        catalogue: &Catalogue,
        root: Id,
        ranges: &mut Ranges,
        living: &Living,
    ) -> bool {
        let headcount = graph.var(HEADCOUNT);
        let root = catalogue.without_sums(graph, root, |graph, kernel| graph.binary(Op::Mul, headcount, kernel.weight));
        let root = graph.rewrite(root, Graph::apply, |graph, id| {
            let Node::Var(Var::Total(total) | Var::GroupTotal(total)) = graph.node(id) else { return None };
            let weight = graph.rename(catalogue.totals[total as usize].weight, Who::I, Who::J);
            Some(graph.binary(Op::Mul, headcount, weight))
        });
        ranges.track(graph, &[root], living);
        let mut assumption = Evaluator::new(graph, &[root]);
        let proven = holds(&mut assumption, ranges);
        self.0.extend(proven.then_some(assumption));
        proven
    }

    pub fn hold(&mut self, ranges: &Ranges) -> bool {
        self.0.iter_mut().all(|assumption| holds(assumption, ranges))
    }
}

/// The range of an evaluator's output on a box, which is cut up while that helps to make it finite.
#[inline]
pub fn finite_range(
    evaluator: &mut Evaluator,
    input: impl Fn(Var) -> Interval,
    is_continuous: impl Fn(Var) -> bool,
) -> Interval {
    let range = evaluator.over(&input);
    if range.hi < f64::INFINITY {
        return range;
    }
    let vars: Vec<Var> = evaluator
        .tape()
        .inputs
        .iter()
        .map(|input| input.0)
        .filter(|&var| is_continuous(var) && !input(var).is_point())
        .collect();
    let (mut boxes, mut union) = (vec![(vars.iter().map(|&var| input(var)).collect::<Vec<_>>(), 0)], Interval::EMPTY);
    for _ in 0..if vars.is_empty() { 0 } else { 2048 } {
        let Some((mut sides, depth)) = boxes.pop() else { return union };
        let part =
            evaluator.over(|var| vars.iter().position(|&known| known == var).map_or_else(|| input(var), |k| sides[k]));
        let side = sides[depth % vars.len()];
        if part.hi < f64::INFINITY {
            union = union.union(part);
        } else if depth > 24 * vars.len() || !(side.hi - side.lo).is_finite() {
            break;
        } else {
            let mut upper = sides.clone();
            let middle = side.lo + (side.hi - side.lo) / 2.0;
            (sides[depth % vars.len()].hi, upper[depth % vars.len()].lo) = (middle, middle);
            boxes.extend([(sides, depth + 1), (upper, depth + 1)]);
        }
    }
    range
}
