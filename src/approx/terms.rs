//! A model's expressions as formulas of the class counts and the time, for given classes of `I` and `J`.

use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::TRACE;
use crate::engine::control::Pulse;
use crate::error::{Error, Result, bail};
use crate::expr::graph::{Graph, Id, Node, ONE, TRAITS, Var, Who, ZERO, reads};
use crate::expr::lower::Type;
use crate::expr::op::Op;
use crate::random::Law;

const MAX_CLASSES: usize = 4096;
const MAX_TERMS: usize = 4_000_000;

/// Combinations of traits, numbered in the order in which they were met.
#[derive(Clone, Default)]
pub struct Classes {
    listed: Vec<Vec<u32>>,
    places: FxHashMap<Vec<u32>, usize>,
}

impl Classes {
    pub fn len(&self) -> usize {
        self.listed.len()
    }

    pub fn traits(&self, class: usize) -> &[u32] {
        &self.listed[class]
    }

    /// The value of a field that expressions read.
    pub fn field(&self, class: Option<usize>, field: u32) -> f64 {
        class.map_or(0.0, |class| self.listed[class][field as usize - TRAITS].into())
    }

    /// The number of a class, which is added if it is new.
    pub fn place(&mut self, traits: &[u32]) -> Result<usize> {
        if let Some(&class) = self.places.get(traits) {
            return Ok(class);
        } else if self.len() == MAX_CLASSES {
            bail!(Limit, "more than {MAX_CLASSES} classes (combinations of traits) can occur, the limit of ibm.approx");
        }
        self.places.insert(traits.to_vec(), self.len());
        self.listed.push(traits.to_vec());
        Ok(self.len() - 1)
    }

    /// The words that name a class in a message; none where there are no traits.
    pub fn describe(&self, class: Option<usize>, lead: &str, names: &[(String, Type)]) -> String {
        let values = class.map_or(&[][..], |class| self.traits(class)).iter().zip(names);
        let shown: Vec<_> = values.map(|(&value, (name, ty))| format!("{name} = {}", ty.show(value.into()))).collect();
        if shown.is_empty() { String::new() } else { format!(" {lead} {}", shown.join(", ")) }
    }
}

/// Who an expression is about, and what has been settled of its draws.
#[derive(Clone, Default)]
pub struct Scene {
    pub i: Option<usize>,
    pub j: Option<usize>,
    /// Nodes of the source, with the values that they have here.
    pub settled: Vec<(Id, f64)>,
    /// Whether sums see at least a trace of the class of `I`.
    pub traced: bool,
}

/// A node of the source that must be settled before an expression has a formula.
pub struct Fork {
    pub node: Id,
    /// Each value, and its chance.
    pub options: Vec<(f64, Id)>,
}

pub enum Halt {
    Fork(Fork),
    Error(Error),
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

/// The terms of a sum over `J`.
pub struct Row {
    /// The classes that have a weight, in order.
    pub weights: Vec<(usize, Id)>,
    /// The sums of the terms before each place, and from each place on.
    before: Vec<Id>,
    after: Vec<Id>,
}

/// Builds formulas in a graph of its own, where `Var::Slot(c)` is the count of class `c`.
pub struct Terms<'a, 'b> {
    pub source: &'a Graph,
    pub graph: Graph,
    pub classes: Classes,
    pub pulse: &'a mut Pulse<'b>,
    /// Sums cover this many classes: those known at the outset.
    summed: usize,
    /// What every sum holds besides: `ZERO`, or a stand-in for the classes yet to be found.
    unknown: Id,
    /// The nodes that are 0 wherever they are valid.
    nil: FxHashSet<Id>,
    rows: FxHashMap<(Id, bool, Vec<u32>), Rc<Row>>,
}

impl<'a, 'b> Terms<'a, 'b> {
    /// With `open`, no sum is taken to be 0 for want of a class.
    pub fn new(source: &'a Graph, classes: Classes, open: bool, pulse: &'a mut Pulse<'b>) -> Self {
        let mut graph = Graph::new(Vec::new());
        graph.grids.clone_from(&source.grids);
        let unknown = if open { graph.var(Var::Slot(u32::MAX)) } else { ZERO };
        let (summed, nil, rows) = (classes.len(), FxHashSet::from_iter([ZERO]), FxHashMap::default());
        Self { source, graph, classes, pulse, summed, unknown, nil, rows }
    }

    pub fn is_nil(&self, id: Id) -> bool {
        self.nil.contains(&id)
    }

    /// Whether the node is a constant that can be a rate.
    pub fn is_sound(&self, id: Id) -> bool {
        self.graph.value(id).is_some_and(|value| (0.0..f64::INFINITY).contains(&value))
    }

    fn apply(&mut self, op: Op, args: [Id; 3]) -> Id {
        // A fault is explained from the source, so here even a NaN is folded.
        if let [Some(a), Some(b), Some(c)] = args.map(|arg| self.graph.value(arg))
            && op.apply(a, b, c, &self.graph.grids).is_nan()
        {
            return self.graph.constant(f64::NAN);
        }
        let [a, b, c] = args.map(|arg| self.is_nil(arg));
        let nil = match op {
            Op::Mul | Op::And => a || b,
            Op::Div | Op::Mean | Op::Exact | Op::Capped | Op::Neg | Op::Abs | Op::Square | Op::Sqrt | Op::Tanh => a,
            Op::Pow => a && self.graph.value(args[1]).is_some_and(|power| power > 0.0),
            Op::Add | Op::Sub | Op::Min | Op::Max | Op::Or | Op::Lt | Op::Ne => a && b,
            Op::Select => (a || b) && c,
            _ => false,
        };
        let id = self.graph.simplified(op, args);
        if nil {
            self.nil.insert(id);
        }
        id
    }

    pub fn binary(&mut self, op: Op, a: Id, b: Id) -> Id {
        self.apply(op, [a, b, ZERO])
    }

    /// `value`, but no less than `least`.
    pub fn at_least(&mut self, value: Id, least: f64) -> Id {
        let least = self.graph.constant(least);
        self.binary(Op::Max, value, least)
    }

    /// `value` where `amount` is not 0, and 0 elsewhere, even if `value` is invalid there.
    pub fn guard(&mut self, amount: Id, value: Id) -> Id {
        let some = self.binary(Op::Ne, amount, ZERO);
        self.apply(Op::Select, [some, value, ZERO])
    }

    /// The product, which is 0 where `amount` is, even if `each` is invalid there.
    pub fn times(&mut self, amount: Id, each: Id) -> Id {
        let product = self.binary(Op::Mul, amount, each);
        if self.graph.value(each).is_some_and(f64::is_finite) { product } else { self.guard(amount, product) }
    }

    pub fn count(&mut self, class: usize) -> Id {
        self.graph.var(Var::Slot(class as u32))
    }

    /// The count of a class, without `I`.
    pub fn others(&mut self, class: usize, scene: &Scene) -> Id {
        let count = self.count(class);
        if scene.i != Some(class) {
            return count;
        }
        let rest = self.binary(Op::Sub, count, ONE);
        self.at_least(rest, 0.0)
    }

    /// The terms of the sum of `weight`, each cut off at 0 if `cut`. Classes that read alike share them.
    pub fn row(&mut self, weight: Id, i: Option<usize>, cut: bool) -> Result<Rc<Row>> {
        let fields = self.source.fields(&[weight], Who::I).into_iter();
        let mut read: Vec<u32> = fields.map(|field| self.classes.field(i, field as u32) as u32).collect();
        read.extend(i.filter(|_| self.source.reads(weight, reads::SUM)).map(|class| class as u32));
        let key = (weight, cut, read);
        if let Some(row) = self.rows.get(&key) {
            return Ok(row.clone());
        }
        let (mut weights, mut terms) = (Vec::new(), Vec::new());
        for j in 0..self.summed {
            let each = self.formula(weight, &Scene { i, j: Some(j), ..Scene::default() })?;
            if each != ZERO {
                let (count, counted) = (self.count(j), if cut { self.at_least(each, 0.0) } else { each });
                weights.push((j, each));
                terms.push(self.times(count, counted));
            }
        }
        let (mut before, mut after) = (vec![self.unknown], vec![ZERO]);
        for (k, (&first, &last)) in terms.iter().zip(terms.iter().rev()).enumerate() {
            before.push(self.binary(Op::Add, before[k], first));
            after.push(self.binary(Op::Add, last, after[k]));
        }
        after.reverse();
        Ok(self.rows.entry(key).or_insert(Rc::new(Row { weights, before, after })).clone())
    }

    /// The sum of a [`Terms::row`]. The term of `I`'s class is replaced, never subtracted, so 0 stays exact.
    pub fn total(&mut self, row: &Row, scene: &Scene, others: bool, cut: bool) -> Id {
        let own = scene.i.and_then(|i| row.weights.binary_search_by_key(&i, |weight| weight.0).ok());
        let Some(place) = own.filter(|_| others || scene.traced) else { return row.before[row.weights.len()] };
        let ((class, each), rest) = (row.weights[place], self.binary(Op::Add, row.before[place], row.after[place + 1]));
        let count = self.count(class);
        let count = if others { self.others(class, scene) } else { self.at_least(count, TRACE) };
        let each = if cut { self.at_least(each, 0.0) } else { each };
        let term = self.times(count, each);
        self.binary(Op::Add, rest, term)
    }

    /// The formula of an expression that holds no draw.
    pub fn formula(&mut self, root: Id, scene: &Scene) -> Result<Id> {
        match self.attempt(root, scene) {
            Ok(id) => Ok(id),
            Err(Halt::Error(error)) => Err(error),
            Err(Halt::Fork(_)) => bail!(Model, "a random draw stands outside an effect"),
        }
    }

    /// The fork on a truth, or on anything else that is 1 with this `chance` and otherwise 0.
    pub fn toss(&mut self, node: Id, chance: Id) -> Fork {
        Fork { node, options: vec![(0.0, self.binary(Op::Sub, ONE, chance)), (1.0, chance)] }
    }

    /// The formula of `root`, or the first fork on the way to it. A side that is not taken is not visited.
    pub fn attempt(&mut self, root: Id, scene: &Scene) -> std::result::Result<Id, Halt> {
        if self.graph.len() > MAX_TERMS {
            Err(crate::error::error!(
                Limit,
                "the equations have more than {MAX_TERMS} terms, the limit of ibm.approx"
            ))?;
        }
        let source = self.source;
        let mut done: FxHashMap<Id, Id> = FxHashMap::default();
        done.extend(scene.settled.iter().map(|&(node, value)| (node, self.graph.constant(value))));
        let mut stack = vec![root];
        while let Some(&id) = stack.last() {
            self.pulse.beat(1)?;
            if done.contains_key(&id) {
                stack.pop();
                continue;
            }
            let made = match source.node(id) {
                Node::Const(bits) => self.graph.constant(f64::from_bits(bits)),
                Node::Var(Var::Field(who, field)) => {
                    self.graph.constant(self.classes.field(if who == Who::I { scene.i } else { scene.j }, field))
                }
                Node::Var(var) => self.graph.var(var),
                Node::Apply(Op::Hull, _) => ZERO,
                Node::Apply(Op::Sum { others, .. }, [weight, ..]) => {
                    let row = self.row(weight, scene.i, false)?;
                    self.total(&row, scene, others, false)
                }
                Node::Apply(op, args) => match self.operation(id, op, args, &done)? {
                    Ok(made) => made,
                    Err(needed) => {
                        stack.push(needed);
                        continue;
                    }
                },
            };
            done.insert(id, made);
        }
        Ok(done[&root])
    }

    /// The formula of one operation, or else the argument that it still needs.
    fn operation(
        &mut self,
        id: Id,
        op: Op,
        mut args: [Id; 3],
        done: &FxHashMap<Id, Id>,
    ) -> std::result::Result<std::result::Result<Id, Id>, Halt> {
        let drawn = |arg: Id| self.source.reads(arg, reads::DRAW);
        if matches!(op, Op::And | Op::Or) && drawn(args[0]) && !drawn(args[1]) {
            args.swap(0, 1);
        }
        let Some(&first) = done.get(&args[0]) else { return Ok(Err(args[0])) };
        let formula = |arg: Id| done.get(&arg).copied().ok_or(arg);
        Ok(match (op, first) {
            (Op::Draw(Law::Bernoulli, _), _) => return Err(Halt::Fork(self.toss(id, first))),
            (Op::Choice(grid), _) => return self.choice(id, grid, args[0], first).map(Ok),
            (Op::Select, ZERO) => formula(args[2]),
            (Op::Select, ONE) => formula(args[1]),
            (Op::And, ZERO) | (Op::Or, ONE) => Ok(first),
            // A draw is made only where its side is taken.
            (Op::Select | Op::And | Op::Or, _)
                if self.graph.value(first).is_none() && (drawn(args[1]) || drawn(args[2])) =>
            {
                return Err(Halt::Fork(self.toss(args[0], first)));
            }
            _ => formula(args[1]).and_then(|b| formula(args[2]).map(|c| self.apply(op, [first, b, c]))),
        })
    }

    /// The fork on a node that is one of the first `values` whole numbers, depending on the counts or the time.
    pub fn cases(&mut self, node: Id, formula: Id, values: usize) -> Fork {
        let case = |value: usize| {
            let constant = self.graph.constant(value as f64);
            (value as f64, self.binary(Op::Eq, formula, constant))
        };
        Fork { node, options: (0..values).map(case).collect() }
    }

    /// Forks on a choice among the constant weights in one row of a grid, unless they are invalid.
    fn choice(&mut self, id: Id, grid: u32, node: Id, row: Id) -> std::result::Result<Id, Halt> {
        let grid = self.graph.grids[grid as usize].clone();
        let Some(row) = self.graph.value(row) else {
            let mut fork = self.cases(node, row, grid.shape[0]);
            let inside = fork.options.iter().fold(ZERO, |sum, option| self.binary(Op::Add, sum, option.1));
            fork.options.push((f64::NAN, self.binary(Op::Sub, ONE, inside)));
            return Err(Halt::Fork(fork));
        };
        let Some(sums) = grid.weights(row) else { return Ok(self.graph.constant(f64::NAN)) };
        let share = |k: usize| (sums[k] - if k == 0 { 0.0 } else { sums[k - 1] }) / sums[sums.len() - 1];
        let options = (0..sums.len()).map(|k| (k as f64, self.graph.constant(share(k)))).collect();
        Err(Halt::Fork(Fork { node: id, options }))
    }
}
