//! Rates taken apart into channels: each a factor fixed for the individual, times a shape.

use std::sync::Arc;

use super::shape::{Clock, MANY, Shape, Span, combinations, is_discrete};
use super::shelf::Paging;
use crate::expr::factor::{self, Product, Rules};
use crate::expr::graph::{Graph, Id, Node, ONE, Var, Who, reads};
use crate::expr::interval::Interval;
use crate::expr::op::Op;
use crate::expr::tape::{Evaluator, Tape};

/// With more rates than this, like ones share a channel: a life then costs no draw for each.
/// With fewer, each keeps its own stream, so that changing one rate disturbs the others least.
const FEW: usize = 4;

/// An intensity that depends on nothing but the time and the individual.
#[derive(Clone, Copy)]
pub struct Rate {
    /// The caller's number for it.
    pub tag: usize,
    pub root: Id,
    pub salt: u64,
    /// Whether it ends the life, so that later channels need look no further.
    pub lethal: bool,
}

/// One stream of candidates, for one or more rates.
#[derive(Clone)]
pub struct Channel {
    pub members: Vec<Rate>,
    pub salt: u64,
    /// Without clocks, the value of each member. Otherwise the gate, the factor, the offset of each
    /// clock and the parameters.
    pub fixed: Evaluator,
    /// As `fixed`, with `tokens` values that settle the discrete parameters in their place: the fields that
    /// they read, where that saves work.
    pub keyed: Arc<Tape>,
    pub tokens: usize,
    /// The shape of each member.
    pub shapes: Evaluator,
    /// Each of those alone, where there are several: a candidate needs only one.
    pub singles: Vec<Evaluator>,
    pub clocks: Vec<Clock>,
    pub paging: Paging,
    pub params: usize,
    pub discrete: usize,
    /// Whether the factor and the offsets are constants that the channel takes.
    pub always_serves: bool,
    /// Whether the gate is anything but a constant 1.
    pub gated: bool,
    /// Whether the factor holds an exponential, which can underflow where the whole rate does not.
    underflows: bool,
    /// An offset beyond this would round the time away.
    reach: f64,
}

/// The outputs of [`Channel::fixed`] for a channel with clocks.
pub const GATE: usize = 0;
pub const FACTOR: usize = 1;
pub const OFFSETS: usize = 2;

impl Channel {
    /// Whether a channel with clocks can serve someone whose gate is not shut. If not, the spare ones do.
    #[inline(always)]
    #[expect(clippy::manual_range_contains, reason = "`contains` branches, and this must vectorise")]
    pub fn takes_factor(&self, gate: f64, factor: f64) -> bool {
        (gate == 1.0) & ((factor >= 1e-100) & (factor < 1e100) | (factor == 0.0) & !self.underflows)
    }

    #[inline(always)]
    pub fn takes_offset(&self, offset: f64) -> bool {
        offset.abs() <= self.reach
    }
}

/// Some rates as channels, and as the `spare` ones that serve where a factor is negative or extreme.
#[derive(Clone)]
pub struct Unit {
    pub main: std::ops::Range<usize>,
    pub spare: std::ops::Range<usize>,
}

struct FixedOrNot;

impl Rules for FixedOrNot {
    fn kind(&self, graph: &Graph, id: Id) -> Option<u8> {
        match (graph.reads(id, reads::I_FIELD), graph.reads(id, reads::CLOCK)) {
            (true, true) => None,
            (own, _) => Some(own.into()),
        }
    }

    fn is_simple(&self, graph: &Graph, product: &Product) -> bool {
        let timed: Vec<Id> = product.factors.iter().copied().filter(|&id| graph.reads(id, reads::CLOCK)).collect();
        let fixed = |id| !graph.reads(id, reads::CLOCK);
        graph.order(&timed, fixed).into_iter().all(|id| !fixed(id) || is_discrete(graph, id))
    }

    /// `exp(since - t)` is a function of one clock, and would overflow as a product.
    fn splits_exp(&self, graph: &Graph, terms: &[Id]) -> bool {
        let is_time = |id: Id| graph.node(id) == Node::Var(Var::Time);
        !terms.iter().any(|&id| is_time(id) || matches!(graph.node(id), Node::Apply(Op::Neg, [x, ..]) if is_time(x)))
    }
}

/// A term: `gate` and `factor` are fixed for the individual.
#[derive(Clone, Copy)]
struct Term {
    gate: Id,
    factor: Id,
    shape: Id,
}

impl Term {
    /// The term of a product, and the same with whatever has few values moved into the shape.
    fn new(graph: &mut Graph, product: Product) -> [Self; 2] {
        [false, true].map(|folded| {
            let mut product = product.clone();
            let is_fixed = |id| graph.reads(id, reads::I_FIELD) && !graph.reads(id, reads::CLOCK);
            let fixed = product.take(|id| is_fixed(id) && !(folded && has_few_values(graph, id)));
            Self {
                gate: graph.join(Op::And, fixed.gates),
                factor: graph.join(Op::Mul, fixed.factors),
                shape: product.join(graph),
            }
        })
    }

    fn whole(root: Id) -> Self {
        Self { gate: ONE, factor: ONE, shape: root }
    }

    fn value(self, graph: &mut Graph) -> Id {
        Product { gates: vec![self.gate], factors: vec![self.factor, self.shape], added: false }.join(graph)
    }
}

/// Whether a node that is fixed for an individual surely takes so few values that each may have its envelope.
fn has_few_values(graph: &Graph, id: Id) -> bool {
    const FEW_VALUES: usize = 256;
    let count = |id: Id| match graph.node(id) {
        Node::Apply(Op::Lt | Op::Le | Op::Eq | Op::Ne, _) => Some(2),
        Node::Apply(Op::Band(grid) | Op::Find(grid) | Op::Cell(grid), _) => {
            Some(graph.grids[grid as usize].values.len())
        }
        Node::Var(Var::Field(_, field)) => Some(graph.values_of_field[field as usize].unwrap_or(usize::MAX)),
        _ => None,
    };
    let counts = graph.order(&[id], |id| count(id).is_some()).into_iter().filter_map(count);
    counts.fold(1, usize::saturating_mul) <= FEW_VALUES && is_discrete(graph, id)
}

fn terms(graph: &mut Graph, root: Id, span: Span) -> Vec<[Term; 2]> {
    if !graph.reads(root, reads::CLOCK) {
        return vec![[Term::whole(root); 2]];
    }
    let products = factor::terms(graph, &FixedOrNot, root);
    let added: Vec<bool> = products.iter().map(|product| product.added).collect();
    let terms: Vec<_> = products.into_iter().map(|product| Term::new(graph, product)).collect();
    let never_negative = |term: &Term| {
        let range = Evaluator::new(graph, &[term.shape]).over(|var| match var {
            Var::Time => Interval::new(span.start, span.until),
            Var::Age(_) => Interval::new(0.0, span.age_max),
            Var::Field(_, field) => match graph.values_of_field[field as usize] {
                Some(values @ ..usize::MAX) => Interval::new(0.0, (values - 1) as f64),
                _ => Interval::ALL,
            },
            _ => Interval::ALL,
        });
        range.lo >= 0.0
    };
    if terms.iter().zip(added).all(|([term, _], added)| !added || never_negative(term)) {
        terms
    } else {
        let product = factor::factors(graph, &FixedOrNot, root);
        vec![Term::new(graph, product)]
    }
}

/// `parts` have one gate and one factor, unless none of them changes with time.
fn channel(graph: &mut Graph, parts: &[(Rate, Term)], number: usize, span: Span, deep: bool) -> Channel {
    let (first, members) = (parts[0].1, parts.iter().map(|part| part.0).collect::<Vec<_>>());
    let salt = crate::random::mix(members[0].salt, number as u64);
    let underflows =
        graph.order(&[first.factor], |_| false).iter().any(|&id| matches!(graph.node(id), Node::Apply(Op::Exp, _)));
    let (mut outputs, shape): (Vec<Id>, _) = if graph.reads(first.shape, reads::CLOCK) {
        let shape = Shape::new(graph, &parts.iter().map(|part| part.1.shape).collect::<Vec<_>>(), span, deep);
        ([first.gate, first.factor].into_iter().chain(shape.clocks.iter().map(|clock| clock.offset)).collect(), shape)
    } else {
        let values = parts.iter().map(|part| part.1.value(graph)).collect();
        (values, Shape { roots: vec![], clocks: vec![], params: vec![], discrete: 0 })
    };
    let fixed = Evaluator::new(graph, &[&outputs[..], &shape.params].concat());
    let shapes = Evaluator::new(graph, &shape.roots);
    let singles = shape.roots.chunks(1).filter(|_| parts.len() > 1).map(|root| Evaluator::new(graph, root)).collect();
    let (discrete, continuous) = shape.params.split_at(shape.discrete);
    let fields = graph.fields(discrete, Who::I);
    let steps = graph.order(discrete, |_| false).iter().filter(|&&id| !graph.args(id).is_empty()).count();
    // An int may have a million values where the parameters have few, a risk that only a real saving is worth.
    let has_int = fields.iter().any(|&field| graph.values_of_field[field] == Some(usize::MAX));
    let by_fields = combinations(graph, &fields) <= MANY && steps > if has_int { 2 } else { 0 };
    let tokens =
        if by_fields { fields.iter().map(|&field| graph.field(Who::I, field)).collect() } else { discrete.to_vec() };
    outputs.extend(tokens.iter().chain(continuous));
    let mut channel = Channel {
        members,
        salt,
        fixed,
        keyed: Arc::new(Tape::new(graph, &outputs)),
        tokens: tokens.len(),
        shapes,
        singles,
        paging: Paging::new(&shape.clocks, span),
        clocks: shape.clocks,
        params: shape.params.len(),
        discrete: shape.discrete,
        always_serves: false,
        gated: graph.value(first.gate) != Some(1.0),
        underflows,
        reach: 1e4 * (1.0 + span.start.abs().max(span.until.abs())),
    };
    channel.always_serves = graph.value(first.factor).is_some_and(|factor| channel.takes_factor(1.0, factor))
        && channel.clocks.iter().all(|clock| graph.value(clock.offset).is_some_and(|by| channel.takes_offset(by)));
    channel
}

/// A rate, and one of its terms in the two forms of [`Term::new`].
type Part = (Rate, [Term; 2]);

/// The channels of `rates`, in units with the lethal ones first.
pub fn channels(graph: &mut Graph, rates: &[Rate], span: Span) -> (Vec<Channel>, Vec<Unit>) {
    let mut rates = rates.to_vec();
    rates.sort_by_key(|rate| !rate.lethal);
    // Each group is several rates of one term each, or one rate of several terms.
    let mut groups: Vec<(Option<_>, Vec<Part>)> = Vec::new();
    for &rate in &rates {
        let terms = terms(graph, rate.root, span);
        let likeness = match terms[..] {
            [[term, _]] if rates.len() > FEW && !graph.reads(term.shape, reads::CLOCK) => {
                Some((ONE, ONE, vec![], vec![]))
            }
            [[_, term]] if rates.len() > FEW => {
                let clocks = Shape::new(graph, &[term.shape], span, true).clocks;
                Some((term.gate, term.factor, graph.fields(&[term.shape], Who::I), clocks))
            }
            _ => None,
        };
        let parts = terms.into_iter().map(|term| (rate, term));
        match groups.iter_mut().find(|group| likeness.is_some() && group.0 == likeness) {
            Some(group) => group.1.extend(parts),
            None => groups.push((likeness, parts.collect())),
        }
    }
    let (mut channels, mut units) = (Vec::new(), Vec::new());
    for (likeness, parts) in groups {
        let outside = |[term, _]: [Term; 2]| (term.gate, term.factor);
        let folded = likeness.is_some() && parts.iter().any(|part| outside(part.1) != outside(parts[0].1));
        let parts: Vec<_> = parts.into_iter().map(|(rate, terms)| (rate, terms[usize::from(folded)])).collect();
        let (start, size) = (channels.len(), if likeness.is_some() { parts.len() } else { 1 });
        channels
            .extend(parts.chunks(size).enumerate().map(|(number, parts)| channel(graph, parts, number, span, true)));
        let middle = channels.len();
        let wholes = parts.iter().take(size).map(|&(rate, _)| (rate, Term::whole(rate.root)));
        channels.extend(wholes.map(|whole| channel(graph, &[whole], 0, span, false)));
        units.push(Unit { main: start..middle, spare: middle..channels.len() });
    }
    (0..).zip(&mut channels).for_each(|(number, channel)| channel.paging.key = crate::random::mix(0, number));
    (channels, units)
}
