//! Thresholds on the counts as narrow ramps.
//!
//! Births that stop at a cap hold a fluid at the cap. Across a step an integrator would chatter
//! there for ever; on a ramp it finds the balance, as in any stiff equation.

use rustc_hash::FxHashMap;

use super::TRACE;
use crate::expr::graph::{Graph, Id, Node, ONE, ZERO, reads};
use crate::expr::op::Op;

/// The width of a ramp, as a share of what is compared: far above an integrator's tolerance.
const WIDTH: f64 = 1e-6;

/// `a < b`, rising from 0 where they are equal.
fn ramp(graph: &mut Graph, a: Id, b: Id) -> Id {
    let [size_a, size_b] = [a, b].map(|side| graph.unary(Op::Abs, side));
    let [width, least] = [WIDTH, TRACE * TRACE].map(|value| graph.constant(value));
    let size = graph.binary(Op::Min, size_a, size_b);
    let width = graph.binary(Op::Mul, width, size);
    let (gap, width) = (graph.binary(Op::Sub, b, a), graph.binary(Op::Add, width, least));
    let rise = graph.binary(Op::Div, gap, width);
    let rise = graph.binary(Op::Max, ZERO, rise);
    graph.binary(Op::Min, ONE, rise)
}

/// `a` and `b` in proportion, and either alone at the ends, where the other may be invalid.
fn blend(graph: &mut Graph, [share, a, b]: [Id; 3]) -> Id {
    let rest = graph.unary(Op::Not, share);
    let parts = [(share, a), (rest, b)].map(|(share, side)| {
        let (some, part) = (graph.binary(Op::Ne, share, ZERO), graph.binary(Op::Mul, share, side));
        graph.select(some, part, ZERO)
    });
    graph.join(Op::Add, parts)
}

/// `roots`, with each comparison of counts made a ramp. What needs a whole argument keeps its steps.
pub fn soften(graph: &mut Graph, roots: &[Id]) -> Vec<Id> {
    let mut soft: FxHashMap<Id, Id> = FxHashMap::default();
    for id in graph.order(roots, |id| !graph.reads(id, reads::SLOT)) {
        let Node::Apply(op, hard) = graph.node(id) else { continue };
        let args @ [a, b, _] = hard.map(|arg| soft.get(&arg).copied().unwrap_or(arg));
        let made = match op {
            _ if !graph.reads(id, reads::SLOT) => continue,
            Op::Lt => ramp(graph, a, b),
            Op::Le => {
                let above = ramp(graph, b, a);
                graph.unary(Op::Not, above)
            }
            _ if args == hard => continue,
            // The guard of a flow: it must open as soon as the flow does.
            Op::Ne if b == ZERO => graph.apply(op, args),
            Op::Eq | Op::Ne | Op::Floor | Op::Ceil | Op::FloorDiv | Op::Band(_) | Op::Find(_) | Op::Cell(_) => continue,
            Op::Or => {
                let [a, b] = [a, b].map(|side| graph.unary(Op::Not, side));
                let neither = graph.binary(Op::And, a, b);
                graph.unary(Op::Not, neither)
            }
            Op::Select if a != hard[0] && !matches!(graph.node(a), Node::Apply(Op::Ne, _)) => blend(graph, args),
            _ => graph.apply(op, args),
        };
        soft.insert(id, made);
    }
    roots.iter().map(|root| soft.get(root).copied().unwrap_or(*root)).collect()
}
