//! A part of a graph as a flat list of steps, and its evaluation on points and on intervals.

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::graph::{Graph, Id, Node, Var, ZERO};
use super::grid::Grid;
use super::interval::Interval;
use super::op::Op;

/// One operation, from registers to a register.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub op: Op,
    pub args: [u32; 3],
    pub out: u32,
}

/// Every register is below `initial.len()`, and every skip lands within the steps or at their end.
#[derive(Debug)]
pub struct Tape {
    pub inputs: Vec<(Var, u32)>,
    pub steps: Vec<Step>,
    pub outputs: Vec<u32>,
    /// The registers with the constants in place.
    pub initial: Vec<f64>,
    pub grids: Vec<Arc<Grid>>,
}

/// Roughly how many plain steps an operation costs.
fn cost(op: Op) -> usize {
    match op {
        Op::Exp | Op::Log | Op::Sin | Op::Cos | Op::Tan | Op::Tanh | Op::Pow | Op::Onset => 4,
        Op::Band(_) | Op::Linear(_) | Op::Choice(_) | Op::Draw(..) | Op::FloorDiv | Op::Mod => 4,
        _ => 1,
    }
}

impl Tape {
    /// The steps that give `roots`. A costly side of a `Select` is skipped when it is not taken.
    pub fn new(graph: &Graph, roots: &[Id]) -> Self {
        enum Task {
            Visit(Id),
            Emit(Id),
            Open(Op, Id),
            Close,
        }
        let order = graph.order(&[&[ZERO], roots].concat(), |id| graph.is_sum(id));
        let register: FxHashMap<Id, u32> = order.iter().copied().zip(0..).collect();
        let at = |id: Id| register[&id] as usize;
        let step = |id: Id| match graph.node(id) {
            Node::Apply(op, args) if !graph.is_sum(id) => Some((op, args)),
            _ => None,
        };
        let mut uses = vec![0u32; order.len()];
        roots.iter().for_each(|&id| uses[at(id)] += 2);
        order.iter().filter_map(|&id| step(id)).flat_map(|(_, args)| args).for_each(|id| uses[at(id)] += 1);

        let outputs = roots.iter().map(|id| register[id]).collect();
        let mut tape = Self { inputs: vec![], steps: vec![], outputs, initial: vec![0.0; order.len()], grids: vec![] };
        // The cost of what a node alone needs; 0 for a node that is shared, and so never skipped.
        let mut private = vec![0; order.len()];
        let mut open = Vec::new();
        for &id in &order {
            match (graph.node(id), step(id)) {
                (Node::Const(bits), _) => tape.initial[at(id)] = f64::from_bits(bits),
                (Node::Var(var), _) => tape.inputs.push((var, register[&id])),
                (_, None) => tape.inputs.push((Var::Sum(id), register[&id])),
                (_, Some((op, args))) if uses[at(id)] == 1 => {
                    private[at(id)] = cost(op) + args.iter().map(|&arg| private[at(arg)]).sum::<usize>();
                }
                _ => {
                    let mut tasks = vec![Task::Visit(id)];
                    while let Some(task) = tasks.pop() {
                        match task {
                            Task::Visit(id) => {
                                let Some((op, args)) = step(id) else { continue };
                                tasks.push(Task::Emit(id));
                                for (k, arg) in args.into_iter().enumerate().rev() {
                                    if op == Op::Select && k > 0 && private[at(arg)] >= 4 {
                                        let skip = if k == 1 { Op::SkipUnless(0) } else { Op::SkipIf(0) };
                                        tasks.extend([Task::Close, Task::Visit(arg), Task::Open(skip, args[0])]);
                                    } else if private[at(arg)] > 0 {
                                        tasks.push(Task::Visit(arg));
                                    }
                                }
                            }
                            Task::Emit(id) => {
                                let Some((mut op, args)) = step(id) else { continue };
                                if let Some(grid) = op.grid_mut() {
                                    tape.grids.push(graph.grids[*grid as usize].clone());
                                    *grid = tape.grids.len() as u32 - 1;
                                }
                                tape.steps.push(Step { op, args: args.map(|arg| register[&arg]), out: register[&id] });
                            }
                            Task::Open(op, condition) => {
                                open.push(tape.steps.len());
                                tape.steps.push(Step { op, args: [register[&condition], 0, 0], out: 0 });
                            }
                            Task::Close => {
                                let (start, end) = (open.pop().unwrap_or(0), tape.steps.len());
                                if let Op::SkipUnless(count) | Op::SkipIf(count) = &mut tape.steps[start].op {
                                    *count = (end - start - 1) as u32;
                                }
                            }
                        }
                    }
                }
            }
        }
        tape
    }
}

/// A tape with its own registers. Each thread clones one.
#[derive(Clone, Debug)]
pub struct Evaluator {
    tape: Arc<Tape>,
    values: Vec<f64>,
    ranges: Vec<Interval>,
}

impl Evaluator {
    pub fn new(graph: &Graph, roots: &[Id]) -> Self {
        let tape = Arc::new(Tape::new(graph, roots));
        Self { values: tape.initial.clone(), ranges: Vec::new(), tape }
    }

    pub fn tape(&self) -> &Arc<Tape> {
        &self.tape
    }

    /// Evaluates at a point.
    #[inline(always)]
    pub fn run(&mut self, mut input: impl FnMut(Var) -> f64) {
        for &(var, register) in &self.tape.inputs {
            self.values[register as usize] = input(var);
        }
        if !self.tape.steps.is_empty() {
            self.run_steps();
        }
    }

    /// Evaluates at a point, and returns the first output.
    #[inline(always)]
    pub fn at(&mut self, input: impl FnMut(Var) -> f64) -> f64 {
        self.run(input);
        self.value(0)
    }

    fn run_steps(&mut self) {
        let (tape, values) = (&*self.tape, &mut self.values[..]);
        let mut next = 0;
        while let Some(step) = tape.steps.get(next) {
            next += 1;
            let (a, b, c) =
                (values[step.args[0] as usize], values[step.args[1] as usize], values[step.args[2] as usize]);
            match step.op {
                Op::SkipUnless(count) => next += if a == 1.0 { 0 } else { count as usize },
                Op::SkipIf(count) => next += if a == 0.0 { 0 } else { count as usize },
                op => values[step.out as usize] = op.apply(a, b, c, &tape.grids),
            }
        }
    }

    /// An output at the last point.
    #[inline(always)]
    pub fn value(&self, output: usize) -> f64 {
        self.values[self.tape.outputs[output] as usize]
    }

    /// An output at the last point as an intensity: finite, and not negative except by rounding.
    #[inline]
    pub fn intensity(&self, output: usize) -> Option<f64> {
        let value = self.value(output);
        if (0.0..f64::INFINITY).contains(&value) {
            Some(value)
        } else {
            (value.is_finite() && -value <= 1e-12 * self.size_of_terms(output)).then_some(0.0)
        }
    }

    /// What an output would be at the last point if none of its terms cancelled.
    #[cold]
    fn size_of_terms(&self, output: usize) -> f64 {
        let mut sizes: Vec<f64> = self.values.iter().map(|x| x.abs()).collect();
        for step in &self.tape.steps {
            let [a, b, c] = step.args.map(|arg| sizes[arg as usize]);
            sizes[step.out as usize] = match step.op {
                Op::Add | Op::Sub => a + b,
                Op::Mul => a * b,
                Op::Div | Op::Mean => a / self.values[step.args[1] as usize].abs(),
                Op::Neg | Op::Capped | Op::Exact => a,
                Op::Min | Op::Max if self.values[step.out as usize] == self.values[step.args[0] as usize] => a,
                Op::Min | Op::Max => b,
                Op::Select if self.values[step.args[0] as usize] == 0.0 => c,
                Op::Select => b,
                _ => continue,
            };
        }
        sizes[self.tape.outputs[output] as usize]
    }

    /// Evaluates on a box.
    #[inline]
    pub fn bound(&mut self, mut input: impl FnMut(Var) -> Interval) {
        if self.ranges.is_empty() {
            self.ranges = self.tape.initial.iter().map(|&x| Interval::point(x)).collect();
        }
        for &(var, register) in &self.tape.inputs {
            self.ranges[register as usize] = input(var);
        }
        self.bound_steps();
    }

    /// Evaluates on a box, and returns the first output.
    #[inline]
    pub fn over(&mut self, input: impl FnMut(Var) -> Interval) -> Interval {
        self.bound(input);
        self.range(0)
    }

    fn bound_steps(&mut self) {
        let (tape, ranges) = (&*self.tape, &mut self.ranges[..]);
        let mut next = 0;
        while let Some(step) = tape.steps.get(next) {
            next += 1;
            let (a, b, c) =
                (ranges[step.args[0] as usize], ranges[step.args[1] as usize], ranges[step.args[2] as usize]);
            match step.op {
                Op::SkipUnless(count) => next += if a.hi > 0.0 { 0 } else { count as usize },
                Op::SkipIf(count) => next += if a.lo <= 0.0 { 0 } else { count as usize },
                op => ranges[step.out as usize] = op.range(a, b, c, &tape.grids),
            }
        }
    }

    /// An output on the last box.
    #[inline]
    pub fn range(&self, output: usize) -> Interval {
        self.ranges[self.tape.outputs[output] as usize]
    }

    /// Every register on the last box; those of a skipped side are stale.
    pub fn ranges(&self) -> &[Interval] {
        &self.ranges
    }
}
