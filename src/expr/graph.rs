//! The graph of primitive operations: constants folded, equal subexpressions shared.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::grid::Grid;
use super::op::Op;
use crate::random::Law;

/// A node's place in its graph. Arguments come before what uses them.
pub type Id = u32;

/// The constant 0, which also fills the arguments that an operation does not read.
pub const ZERO: Id = 0;
/// The constant 1, or true.
pub const ONE: Id = 1;

/// An individual's fields are its birth, entry and id, then its traits from [`TRAITS`] on.
pub const BIRTH: usize = 0;
/// The entry time, or the birth where there is none.
pub const ENTRY: usize = 1;
pub const ID: usize = 2;
pub const TRAITS: usize = 3;

/// One of the two individuals that an expression can read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Who {
    I,
    J,
}

/// An input.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Var {
    Time,
    Age(Who),
    Field(Who, u32),
    /// The key of the draws made once for the event.
    EventKey,
    /// The key of the draws made for each newcomer.
    NewcomerKey,
    /// A value that the engine numbers itself.
    Slot(u32),
    /// A running total over everyone.
    Total(u32),
    /// A running total over the group of `I`.
    GroupTotal(u32),
    /// On a tape only: the `Sum` or `Hull` node with this id.
    Sum(Id),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Node {
    /// The bits of a number.
    Const(u64),
    Var(Var),
    Apply(Op, [Id; 3]),
}

/// A set of flags for what a node depends on.
pub mod reads {
    pub const TIME: u16 = 1;
    pub const I_AGE: u16 = 2;
    pub const I_FIELD: u16 = 4;
    pub const J_AGE: u16 = 8;
    pub const J_FIELD: u16 = 16;
    pub const DRAW: u16 = 32;
    pub const SUM: u16 = 64;
    pub const TOTAL: u16 = 128;
    pub const GROUP_TOTAL: u16 = 256;
    pub const SLOT: u16 = 512;
    pub const I: u16 = I_AGE | I_FIELD;
    pub const J: u16 = J_AGE | J_FIELD;
    /// What changes between events.
    pub const CLOCK: u16 = TIME | I_AGE | J_AGE;
    /// What depends on the other individuals.
    pub const OTHERS: u16 = SUM | TOTAL | GROUP_TOTAL;
}

#[derive(Clone, Debug)]
pub struct Graph {
    nodes: Vec<Node>,
    reads: Vec<u16>,
    whole: Vec<bool>,
    ids: FxHashMap<Node, Id>,
    pub grids: Vec<Arc<Grid>>,
    grid_ids: FxHashMap<usize, u32>,
    /// How many values each field can take: none for a float, `usize::MAX` for an int.
    pub values_of_field: Vec<Option<usize>>,
}

impl Graph {
    pub fn new(values_of_field: Vec<Option<usize>>) -> Self {
        let (nodes, reads, whole, ids, grids, grid_ids) = Default::default();
        let mut graph = Self { nodes, reads, whole, ids, grids, grid_ids, values_of_field };
        graph.constant(0.0);
        graph.constant(1.0);
        graph
    }

    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    pub fn node(&self, id: Id) -> Node {
        self.nodes[id as usize]
    }

    /// Whether the node depends on any of `flags`. A sum hides its `J`.
    pub fn reads(&self, id: Id, flags: u16) -> bool {
        self.reads[id as usize] & flags != 0
    }

    /// Whether the node depends on nothing but `flags`.
    pub fn reads_only(&self, id: Id, flags: u16) -> bool {
        !self.reads(id, !flags)
    }

    /// Whether the node's value is always an int.
    pub fn is_whole(&self, id: Id) -> bool {
        self.whole[id as usize]
    }

    pub fn value(&self, id: Id) -> Option<f64> {
        if let Node::Const(bits) = self.node(id) { Some(f64::from_bits(bits)) } else { None }
    }

    pub fn as_var(&self, id: Id) -> Option<Var> {
        if let Node::Var(var) = self.node(id) { Some(var) } else { None }
    }

    pub fn constant(&mut self, value: f64) -> Id {
        self.intern(Node::Const((value + 0.0).to_bits()), 0, value.fract() == 0.0)
    }

    pub fn var(&mut self, var: Var) -> Id {
        let flag = match var {
            Var::Time => reads::TIME,
            Var::Age(Who::I) => reads::I_AGE,
            Var::Age(Who::J) => reads::J_AGE,
            Var::Field(Who::I, _) => reads::I_FIELD,
            Var::Field(Who::J, _) => reads::J_FIELD,
            Var::EventKey | Var::NewcomerKey => reads::DRAW,
            Var::Slot(_) => reads::SLOT,
            Var::Total(_) => reads::TOTAL,
            Var::GroupTotal(_) => reads::GROUP_TOTAL,
            Var::Sum(_) => reads::SUM,
        };
        let whole = matches!(var, Var::Field(_, field) if self.values_of_field[field as usize].is_some());
        self.intern(Node::Var(var), flag, whole)
    }

    pub fn field(&mut self, who: Who, field: usize) -> Id {
        self.var(Var::Field(who, field as u32))
    }

    pub fn grid(&mut self, grid: &Arc<Grid>) -> u32 {
        *self.grid_ids.entry(Arc::as_ptr(grid) as usize).or_insert_with(|| {
            self.grids.push(grid.clone());
            self.grids.len() as u32 - 1
        })
    }

    pub fn unary(&mut self, op: Op, a: Id) -> Id {
        self.apply(op, [a, ZERO, ZERO])
    }

    pub fn binary(&mut self, op: Op, a: Id, b: Id) -> Id {
        self.apply(op, [a, b, ZERO])
    }

    pub fn select(&mut self, condition: Id, then: Id, otherwise: Id) -> Id {
        self.apply(Op::Select, [condition, then, otherwise])
    }

    /// Joins the nodes with `Add`, `Mul` or `And`.
    pub fn join(&mut self, op: Op, ids: impl IntoIterator<Item = Id>) -> Id {
        let neutral = if op == Op::Add { ZERO } else { ONE };
        ids.into_iter().filter(|&id| id != neutral).reduce(|a, b| self.binary(op, a, b)).unwrap_or(neutral)
    }

    /// Adds a node. Only operations on constants alone are folded, so the shape of what one class
    /// of individuals reads does not depend on a parameter that only another class reads.
    pub fn apply(&mut self, op: Op, args: [Id; 3]) -> Id {
        let nodes = args.map(|arg| self.node(arg));
        match (op, nodes) {
            (Op::Mul, _) if args[0] == args[1] => return self.unary(Op::Square, args[0]),
            (Op::Pow, _) if self.value(args[1]) == Some(2.0) => return self.unary(Op::Square, args[0]),
            (Op::Sub, [Node::Var(Var::Time), Node::Var(Var::Field(who, 0)), _]) => return self.var(Var::Age(who)),
            // The same value, in a form whose interval shows that it is never negative.
            (Op::Add, [Node::Apply(Op::Abs, [x, ..]), ..] | [_, Node::Apply(Op::Abs, [x, ..]), _])
                if args[..2].contains(&x) =>
            {
                let part = self.binary(Op::Max, x, ZERO);
                return self.binary(Op::Add, part, part);
            }
            (Op::Sum { .. } | Op::Hull, _) => {}
            (_, [Node::Const(a), Node::Const(b), Node::Const(c)]) => {
                let [a, b, c] = [a, b, c].map(f64::from_bits);
                let value = op.apply(a, b, c, &self.grids);
                // An invalid value keeps its operands to be explained, and so does a rounding error below 0.
                let rounding = matches!(op, Op::Add | Op::Sub) && value < 0.0 && -value < 1e-11 * a.abs();
                if !value.is_nan() && !rounding {
                    return self.constant(value);
                }
            }
            _ => {}
        }
        let mut flags = args.iter().fold(0, |flags, &arg| flags | self.reads[arg as usize]);
        if matches!(op, Op::Sum { .. } | Op::Hull) {
            flags = flags & !reads::J | reads::SUM | if flags & reads::J_AGE != 0 { reads::TIME } else { 0 };
        }
        if matches!(op, Op::Sum { others: true, .. }) {
            flags |= reads::I_FIELD;
        }
        let [a, b, c] = args.map(|arg| self.is_whole(arg));
        let whole = match op {
            Op::Floor | Op::Ceil | Op::Exact | Op::FloorDiv | Op::Band(_) | Op::Find(_) | Op::Choice(_) => true,
            Op::Not | Op::Lt | Op::Le | Op::Eq | Op::Ne | Op::And | Op::Or => true,
            Op::Draw(law, _) => matches!(law, Law::Poisson | Law::Binomial | Law::Bernoulli | Law::Integers),
            Op::Neg | Op::Abs | Op::Square | Op::Add | Op::Sub | Op::Mul | Op::Mod | Op::Min | Op::Max => a && b,
            Op::Sum { .. } => a,
            Op::Select => b && c,
            Op::Cell(grid) => self.grids[grid as usize].whole,
            _ => false,
        };
        self.intern(Node::Apply(op, args), flags, whole)
    }

    /// As [`Graph::apply`], and also drops what a constant condition rules out.
    pub fn simplified(&mut self, op: Op, args: [Id; 3]) -> Id {
        match (op, args) {
            (Op::Select, [ONE, taken, _] | [ZERO, _, taken]) => taken,
            (Op::And, [ZERO, ..] | [_, ZERO, _]) | (Op::Sum { .. }, [ZERO, ..]) => ZERO,
            (Op::Or, [ONE, ..] | [_, ONE, _]) => ONE,
            (Op::And | Op::Mul, [ONE, other, _] | [other, ONE, _]) => other,
            (Op::Or | Op::Add, [ZERO, other, _] | [other, ZERO, _]) | (Op::Sub, [other, ZERO, _]) => other,
            (Op::Eq, [a, b, _]) if a == b && matches!(self.node(a), Node::Var(_)) => ONE,
            _ => self.apply(op, args),
        }
    }

    fn intern(&mut self, node: Node, flags: u16, whole: bool) -> Id {
        *self.ids.entry(node).or_insert_with(|| {
            self.nodes.push(node);
            self.reads.push(flags);
            self.whole.push(whole);
            self.nodes.len() as Id - 1
        })
    }

    /// The arguments that a node reads.
    pub fn args(&self, id: Id) -> &[Id] {
        match &self.nodes[id as usize] {
            Node::Apply(op, args) => &args[..op.arity()],
            _ => &[],
        }
    }

    /// Whether the node is a `Sum` or a `Hull`.
    pub fn is_sum(&self, id: Id) -> bool {
        matches!(self.node(id), Node::Apply(Op::Sum { .. } | Op::Hull, _))
    }

    /// The nodes under `roots`, arguments first and from left to right, without looking under a `leaf`.
    pub fn order(&self, roots: &[Id], leaf: impl Fn(Id) -> bool) -> Vec<Id> {
        let (mut order, mut seen) = (Vec::new(), FxHashSet::default());
        let mut stack: Vec<_> = roots.iter().rev().map(|&id| (id, false)).collect();
        while let Some((id, ready)) = stack.pop() {
            if ready {
                order.push(id);
            } else if seen.insert(id) {
                stack.push((id, true));
                if !leaf(id) {
                    stack.extend(self.args(id).iter().rev().map(|&arg| (arg, false)));
                }
            }
        }
        order
    }

    /// The inputs under `roots`, inside sums too.
    pub fn vars(&self, roots: &[Id]) -> Vec<Var> {
        self.order(roots, |_| false).into_iter().filter_map(|id| self.as_var(id)).collect()
    }

    /// The fields of `who` under `roots`, inside sums too, in increasing order.
    pub fn fields(&self, roots: &[Id], who: Who) -> Vec<usize> {
        let field =
            |var| if let Var::Field(whose, field) = var { (whose == who).then_some(field as usize) } else { None };
        let mut fields: Vec<_> = self.vars(roots).into_iter().filter_map(field).collect();
        fields.sort_unstable();
        fields
    }

    /// Rebuilds `root` with `make`, putting what `replace` returns in place of a node and all under it.
    pub fn rewrite(
        &mut self,
        root: Id,
        make: fn(&mut Self, Op, [Id; 3]) -> Id,
        mut replace: impl FnMut(&mut Self, Id) -> Option<Id>,
    ) -> Id {
        let mut new = FxHashMap::from_iter([(ZERO, ZERO)]);
        let mut stack = vec![(root, false)];
        while let Some((id, ready)) = stack.pop() {
            if ready {
                let rebuilt = match self.node(id) {
                    Node::Apply(op, args) => make(self, op, args.map(|arg| new[&arg])),
                    _ => id,
                };
                new.insert(id, rebuilt);
            } else if let Entry::Vacant(place) = new.entry(id) {
                if let Some(other) = replace(self, id) {
                    place.insert(other);
                } else {
                    stack.push((id, true));
                    stack.extend(self.args(id).iter().rev().map(|&arg| (arg, false)));
                }
            }
        }
        new[&root]
    }

    /// `root`, which holds no sum, with `to` read wherever it read `from`.
    pub fn rename(&mut self, root: Id, from: Who, to: Who) -> Id {
        self.rewrite(root, Self::simplified, |graph, id| match graph.node(id) {
            Node::Var(Var::Age(who)) if who == from => Some(graph.var(Var::Age(to))),
            Node::Var(Var::Field(who, field)) if who == from => Some(graph.var(Var::Field(to, field))),
            _ => None,
        })
    }
}
