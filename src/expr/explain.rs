//! Why an expression has no value: the slow path that turns a NaN into a message.

use rustc_hash::FxHashMap;

use super::graph::{Graph, Id, Node, Var};
use super::lower::Scalar;
use super::op::Op;
use super::tree::{Expr, Kind};

/// The formula that a node was lowered from, with its single-valued arguments.
#[derive(Clone, Debug)]
pub struct Source {
    pub expr: Expr,
    pub args: Vec<(Expr, Scalar)>,
}

pub type Sources = FxHashMap<Id, Source>;

/// Where a NaN comes from.
pub enum Cause {
    /// A bad index, cell, case, parameter or int.
    Fault(String),
    /// Arithmetic, such as `0 / 0`.
    Undefined(String),
    /// A mean over nobody.
    Nobody(String),
    /// The rate, which is above its `bound=`.
    AboveBound { rate: f64, bound: f64 },
    /// A term of the sum with this weight.
    Term(Id),
}

/// The value of every node under `roots`.
pub fn evaluate(graph: &Graph, roots: &[Id], input: &mut dyn FnMut(Var) -> f64) -> FxHashMap<Id, f64> {
    let mut values = FxHashMap::default();
    for id in graph.order(roots, |id| graph.is_sum(id)) {
        let value = match graph.node(id) {
            Node::Const(bits) => f64::from_bits(bits),
            Node::Var(var) => input(var),
            Node::Apply(..) if graph.is_sum(id) => input(Var::Sum(id)),
            Node::Apply(op, args) => {
                let [a, b, c] = args.map(|arg| values.get(&arg).copied().unwrap_or(0.0));
                op.apply(a, b, c, &graph.grids)
            }
        };
        values.insert(id, value);
    }
    values
}

/// Follows the NaN at `root` down to where it arose.
pub fn explain(graph: &Graph, sources: &Sources, root: Id, input: &mut dyn FnMut(Var) -> f64) -> Cause {
    let values = evaluate(graph, &[root], input);
    let (mut origin, mut source) = (root, None);
    loop {
        source = sources.get(&origin).or(source);
        let args = match (graph.node(origin), graph.args(origin)) {
            (_, &[weight]) if graph.is_sum(origin) => return Cause::Term(weight),
            (Node::Apply(Op::Select, _), args) if !values[&args[0]].is_nan() => {
                &args[if values[&args[0]] == 0.0 { 2 } else { 1 }..]
            }
            (_, args) => args,
        };
        match args.iter().find(|arg| values[arg].is_nan()) {
            Some(&arg) => origin = arg,
            None => break,
        }
    }
    let op = if let Node::Apply(op, _) = graph.node(origin) { Some(op) } else { None };
    if let (Some(Op::Capped), [rate, bound]) = (op, graph.args(origin)) {
        return Cause::AboveBound { rate: values[rate], bound: values[bound] };
    }
    let Some(Source { expr, args }) = source else { return Cause::Undefined("it is NaN".into()) };
    let args = match expr.kind() {
        Kind::Match => &args[..1],
        // Their arguments read a `J`, and outside the sum there is none.
        Kind::Sum { .. } | Kind::Count { .. } | Kind::Mean => &[],
        _ => &args[..],
    };
    let args: Vec<_> = args.iter().filter(|(arg, _)| !matches!(arg.kind(), Kind::Int(_) | Kind::Float(_))).collect();
    let values = evaluate(graph, &args.iter().map(|arg| arg.1.id).collect::<Vec<_>>(), input);
    let shown = args.iter().map(|(arg, value)| format!("{} = {}", arg.brief(), value.ty.show(values[&value.id])));
    let shown = shown.collect::<Vec<_>>().join(", ");
    let given = if shown.is_empty() { shown } else { format!(" for {shown}") };
    let what = expr.quoted();
    Cause::Fault(match (expr.kind(), op) {
        (Kind::Lookup(_), _) => format!(
            "{what} has no cell{given}; add a row to the table, give it fill=, \
             or drop a column such as age_end to leave the last band open"
        ),
        (Kind::Match, _) => format!("{what} has no case{given}; add one, or give default="),
        (Kind::Draw(law), _) => format!("{what} needs finite parameters with {}{given}", law.signature().2),
        (Kind::Choice, _) => format!("{what} needs an index in range, and weights that are not negative nor all 0"),
        (Kind::Mean, _) => return Cause::Nobody(format!("{what} is a mean over nobody, so it is NaN")),
        (_, Some(Op::Cell(_))) => format!("{what} has an index out of range, or a NaN there,{given}"),
        (_, Some(Op::Exact | Op::Floor | Op::Ceil)) => {
            format!("{what} overflows{given}; ints must be smaller than 2**53")
        }
        (Kind::FloorDiv | Kind::Mod, _) => format!("{what} divides by zero or is NaN{given}"),
        _ => return Cause::Undefined(format!("{what} is NaN{given}")),
    })
}
