//! The part of a rate that changes with time, as a function of clocks and of values fixed for the individual.
//!
//! A clock is the time plus an offset of the individual's own: `t`, the age, the time since an
//! illness began. Individuals who differ only in their offsets share one envelope.

use rustc_hash::FxHashMap;

use crate::expr::graph::{BIRTH, Graph, Id, Node, Var, Who, ZERO, reads};
use crate::expr::interval::Interval;
use crate::expr::op::Op;

/// The times and ages that a run can reach.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Span {
    pub start: f64,
    pub until: f64,
    pub age_max: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Clock {
    /// Whether the offset includes minus the birth time.
    pub from_birth: bool,
    /// The rest of the offset.
    pub offset: Id,
    /// The values that the clock can show.
    pub domain: Interval,
    /// Whether a Weibull hazard is infinite where the clock shows 0.
    pub singular: bool,
}

/// Functions of `Var::Slot`s: the clocks, then the parameters.
#[derive(Clone, Debug)]
pub struct Shape {
    pub roots: Vec<Id>,
    /// An envelope runs along the first.
    pub clocks: Vec<Clock>,
    /// The parameters with few values, then those with many.
    pub params: Vec<Id>,
    pub discrete: usize,
}

/// The most combinations of fields that are worth tabulating by.
pub const MANY: usize = 1 << 13;

/// How many combinations of values some fields have, by a guess where they are ints.
pub fn combinations(graph: &Graph, fields: &[usize]) -> usize {
    let values =
        |&field: &usize| graph.values_of_field[field].map_or(usize::MAX, |n| if n == usize::MAX { 64 } else { n });
    fields.iter().map(values).fold(1, usize::saturating_mul)
}

/// Whether a node that is fixed for an individual takes few enough values to tabulate by.
pub fn is_discrete(graph: &Graph, id: Id) -> bool {
    let fields = graph.fields(&[id], Who::I);
    graph.is_whole(id) && !fields.contains(&crate::expr::graph::ID) || combinations(graph, &fields) <= MANY
}

/// `slope * (t + the atoms, each times its coefficient, + shift)`.
#[derive(Clone)]
struct Affine {
    slope: f64,
    atoms: Vec<(Id, f64)>,
    shift: f64,
}

impl Affine {
    fn scaled(&self, by: f64) -> Option<Self> {
        Some(Self { slope: self.slope * by, ..self.clone() }).filter(|scaled| scaled.slope.is_normal())
    }

    /// With `sign * fixed` added.
    fn moved(&self, graph: &Graph, mut fixed: Id, sign: f64) -> Option<Self> {
        let (mut moved, weight) = (self.clone(), sign / self.slope);
        while let Node::Apply(op @ (Op::Add | Op::Sub), [rest, last, _]) = graph.node(fixed) {
            let Some(constant) = graph.value(last) else { break };
            moved.shift += if op == Op::Add { weight } else { -weight } * constant;
            fixed = rest;
        }
        match (graph.value(fixed), moved.atoms.iter_mut().find(|atom| atom.0 == fixed)) {
            (Some(constant), _) => moved.shift += weight * constant,
            (_, Some(atom)) => atom.1 += weight,
            _ => moved.atoms.push((fixed, weight)),
        }
        moved.atoms.retain(|atom| atom.1 != 0.0);
        (moved.shift.is_finite() && moved.atoms.len() <= 8).then_some(moved)
    }
}

fn is_fixed(graph: &Graph, id: Id) -> bool {
    !graph.reads(id, reads::CLOCK)
}

/// `time < fixed` and its kin as `time - fixed < 0`, where `fixed` has many values.
fn compare_with_zero(graph: &mut Graph, op: Op, [a, b, c]: [Id; 3]) -> Id {
    let plain = |x: Id| matches!(graph.node(x), Node::Var(Var::Time | Var::Age(_)));
    let own = |x: Id| is_fixed(graph, x) && !is_discrete(graph, x);
    let args = match op {
        Op::Lt | Op::Le if plain(a) && own(b) => [graph.binary(Op::Sub, a, b), ZERO, c],
        Op::Lt | Op::Le if plain(b) && own(a) => [ZERO, graph.binary(Op::Sub, b, a), c],
        _ => [a, b, c],
    };
    graph.apply(op, args)
}

/// The nodes under `roots` that are affine in time; unless `deep`, only `t` and the age themselves.
fn affine_nodes(graph: &Graph, roots: &[Id], birth: Id, deep: bool) -> FxHashMap<Id, Affine> {
    let mut found: FxHashMap<Id, Affine> = FxHashMap::default();
    for id in graph.order(roots, |id| is_fixed(graph, id)) {
        let affine = match graph.node(id) {
            Node::Var(Var::Time) => Some(Affine { slope: 1.0, atoms: vec![], shift: 0.0 }),
            Node::Var(Var::Age(_)) => Some(Affine { slope: 1.0, atoms: vec![(birth, -1.0)], shift: 0.0 }),
            Node::Apply(op, [a, b, _]) if deep => match (op, found.get(&a), found.get(&b)) {
                (Op::Neg, Some(x), _) => x.scaled(-1.0),
                (Op::Mul, Some(x), _) => graph.value(b).and_then(|by| x.scaled(by)),
                (Op::Mul, _, Some(x)) => graph.value(a).and_then(|by| x.scaled(by)),
                (Op::Div, Some(x), _) => graph.value(b).and_then(|by| x.scaled(by.recip())),
                (Op::Add, Some(x), _) if is_fixed(graph, b) => x.moved(graph, b, 1.0),
                (Op::Sub, Some(x), _) if is_fixed(graph, b) => x.moved(graph, b, -1.0),
                (Op::Add, _, Some(x)) if is_fixed(graph, a) => x.moved(graph, a, 1.0),
                (Op::Sub, _, Some(x)) if is_fixed(graph, a) => x.scaled(-1.0).and_then(|x| x.moved(graph, a, 1.0)),
                _ => None,
            },
            _ => None,
        };
        found.extend(affine.map(|affine| (id, affine)));
    }
    found
}

impl Shape {
    /// Finds the clocks and parameters of `roots`. Unless `deep`, the only clocks are `t` and the age.
    pub fn new(graph: &mut Graph, roots: &[Id], span: Span, deep: bool) -> Self {
        let prepare = if deep { compare_with_zero } else { Graph::apply };
        let roots: Vec<Id> =
            roots.iter().map(|&id| graph.rewrite(id, prepare, |g, id| is_fixed(g, id).then_some(id))).collect();
        let birth = graph.field(Who::I, BIRTH);
        let affine = affine_nodes(graph, &roots, birth, deep);
        let nodes = graph.order(&roots, |id| is_fixed(graph, id) || affine.contains_key(&id));

        // A singular clock is set to show exactly 0 at the singularity, where floats are densest.
        let onsets = nodes.iter().filter_map(|&id| match graph.node(id) {
            Node::Apply(Op::Onset, [x, power, _]) if !graph.value(power).is_some_and(|p| p >= 0.0) => affine.get(&x),
            _ => None,
        });
        let others = nodes.iter().filter_map(|id| affine.get(id)).map(|x| (Affine { shift: 0.0, ..x.clone() }, false));
        let mut dials: Vec<(Affine, bool)> = Vec::new();
        for (x, singular) in onsets.map(|x| (x.clone(), true)).chain(others) {
            if !dials.iter().any(|dial| dial.0.atoms == x.atoms) {
                dials.push((x, singular));
            }
        }
        dials.sort_by_key(|(x, singular)| (!singular, x.atoms.is_empty(), x.atoms == [(birth, -1.0)]));

        let fixed = nodes.iter().copied().filter(|&id| is_fixed(graph, id) && graph.reads(id, reads::I_FIELD));
        let (mut params, many): (Vec<Id>, Vec<Id>) = fixed.partition(|&id| is_discrete(graph, id));
        let discrete = params.len();
        params.extend(many);
        let slots: FxHashMap<Id, u32> = params.iter().copied().zip(dials.len() as u32..).collect();
        let mut replace = |graph: &mut Graph, id: Id| {
            let Some(x) = affine.get(&id) else { return slots.get(&id).map(|&slot| graph.var(Var::Slot(slot))) };
            let slot = dials.iter().position(|dial| dial.0.atoms == x.atoms)?;
            let (shift, slope) = (graph.constant(x.shift - dials[slot].0.shift), graph.constant(x.slope));
            let clock = graph.var(Var::Slot(slot as u32));
            let moved = graph.join(Op::Add, [clock, shift]);
            Some(graph.join(Op::Mul, [slope, moved]))
        };
        let roots = roots.iter().map(|&root| graph.rewrite(root, Graph::apply, &mut replace)).collect();
        let clocks = dials.iter().map(|(dial, singular)| clock(graph, dial, birth, span, *singular)).collect();
        Self { roots, clocks, params, discrete }
    }
}

fn clock(graph: &mut Graph, dial: &Affine, birth: Id, span: Span, singular: bool) -> Clock {
    let from_birth = dial.atoms.contains(&(birth, -1.0));
    let mut terms = vec![graph.constant(dial.shift)];
    for &(atom, weight) in dial.atoms.iter().filter(|&&atom| atom != (birth, -1.0)) {
        let weight = graph.constant(weight);
        terms.push(graph.join(Op::Mul, [weight, atom]));
    }
    let domain = match (terms.len(), from_birth) {
        (1, false) => Interval::new(span.start + dial.shift, span.until + dial.shift),
        (1, true) => Interval::new(dial.shift, span.age_max + dial.shift),
        _ => Interval::ALL,
    };
    Clock { from_birth, offset: graph.join(Op::Add, terms), domain, singular }
}
