//! Exact derivatives of formulas by the counts, carried forward along a tape.

use std::sync::Arc;

use super::rates::at;
use crate::engine::control::Pulse;
use crate::error::Result;
use crate::expr::graph::{Graph, Id, Var};
use crate::expr::grid::Grid;
use crate::expr::op::Op;
use crate::expr::tape::Tape;

/// How many counts one pass differentiates by.
const LANES: usize = 8;

fn linear_slope(knots: &Grid, at: f64) -> f64 {
    let (x, y) = knots.values.split_at(knots.shape[0]);
    match x.partition_point(|&knot| knot <= at) {
        k if k == 0 || k == x.len() => 0.0,
        k => (y[k] - y[k - 1]) / (x[k] - x[k - 1]),
    }
}

/// The derivatives of an operation by its arguments. At a tie the first argument counts; a step has none.
fn partials(op: Op, [a, b, _]: [f64; 3], value: f64, grids: &[Arc<Grid>]) -> [f64; 3] {
    let [by_a, by_b] = match op {
        Op::Select => return [0.0, f64::from(a != 0.0), f64::from(a == 0.0)],
        Op::Neg | Op::Not => [-1.0, 0.0],
        Op::Abs => [a.signum(), 0.0],
        Op::Square => [2.0 * a, 0.0],
        Op::Sqrt => [0.5 / value, 0.0],
        Op::Exp => [value, 0.0],
        Op::Log => [a.recip(), 0.0],
        Op::Sin => [a.cos(), 0.0],
        Op::Cos => [-a.sin(), 0.0],
        Op::Tan => [1.0 + value * value, 0.0],
        Op::Tanh => [1.0 - value * value, 0.0],
        Op::Exact | Op::Capped => [1.0, 0.0],
        Op::Add => [1.0, 1.0],
        Op::Sub => [1.0, -1.0],
        Op::Mul | Op::And => [b, a],
        Op::Div | Op::Mean => [b.recip(), -value / b],
        Op::Mod => [1.0, (value - a) / b],
        Op::Pow | Op::Onset => [b * a.powf(b - 1.0), value * a.ln()],
        Op::Min | Op::Max => [f64::from(value == a), f64::from(value != a)],
        Op::Linear(grid) => [linear_slope(&grids[grid as usize], a), 0.0],
        _ => [0.0, 0.0],
    };
    [by_a, by_b, 0.0]
}

pub struct Slopes {
    tape: Tape,
    values: Vec<f64>,
    /// What flows from one register to another, and by what factor, in the tape's order.
    links: Vec<(u32, u32, f64)>,
    tangents: Vec<[f64; LANES]>,
}

impl Slopes {
    pub fn new(graph: &Graph, roots: &[Id]) -> Self {
        let mut tape = Tape::new(graph, roots);
        tape.steps.retain(|step| !matches!(step.op, Op::SkipIf(_) | Op::SkipUnless(_)));
        Self { values: tape.initial.clone(), links: Vec::new(), tangents: Vec::new(), tape }
    }

    /// The derivative of each root (a row) by each count (a column).
    pub fn at(&mut self, time: f64, counts: &[f64], pulse: &mut Pulse) -> Result<Vec<f64>> {
        let (tape, width) = (&self.tape, counts.len());
        tape.inputs.iter().for_each(|&(var, register)| self.values[register as usize] = at(time, counts)(var));
        self.links.clear();
        for step in &tape.steps {
            let args @ [a, b, c] = step.args.map(|arg| self.values[arg as usize]);
            let value = step.op.apply(a, b, c, &tape.grids);
            self.values[step.out as usize] = value;
            // Leaving out what is not finite keeps a side that is not taken from spreading NaN.
            let links = step.args.into_iter().zip(partials(step.op, args, value, &tape.grids));
            self.links
                .extend(links.filter(|link| link.1 != 0.0 && link.1.is_finite()).map(|(arg, by)| (arg, step.out, by)));
        }
        let mut slopes = vec![0.0; tape.outputs.len() * width];
        for first in (0..width).step_by(LANES) {
            pulse.beat(self.links.len() / 16)?;
            let lanes = LANES.min(width - first);
            self.tangents.clear();
            self.tangents.resize(self.values.len(), [0.0; LANES]);
            for &(var, register) in &tape.inputs {
                if let Var::Slot(class) = var
                    && (first..first + lanes).contains(&(class as usize))
                {
                    self.tangents[register as usize][class as usize - first] = 1.0;
                }
            }
            for &(from, to, by) in &self.links {
                let tangent = self.tangents[from as usize];
                self.tangents[to as usize].iter_mut().zip(tangent).for_each(|(sum, slope)| *sum += by * slope);
            }
            for (row, &output) in slopes.chunks_mut(width).zip(&tape.outputs) {
                row[first..first + lanes].copy_from_slice(&self.tangents[output as usize][..lanes]);
            }
        }
        Ok(slopes)
    }
}
