//! The primitive operations, and their value at a point.
//!
//! Every value is an `f64`: a bool is 0 or 1, a category its position. NaN marks anything invalid
//! (a bad index, a missing cell, an overflow) and spreads through every operation, comparisons
//! included, except from a side that is not taken. Evaluation itself never fails.

use std::sync::Arc;

use super::grid::Grid;
use super::tree::Method;
use crate::math::{self, MAX_INT};
use crate::random::Law;

/// Between 0 and this, an [`Op::Onset`] is its own mean, which keeps its integral where floats run out.
pub const ONSET_FLAT: f64 = 1e-280;
/// With a lower power, so much happens in that stretch that its order would matter.
pub const ONSET_STEEPEST: f64 = -0.99;

/// An operation on up to three values. A `u32` names a [`Grid`], unless stated otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Op {
    Neg,
    Abs,
    Not,
    Square,
    Sqrt,
    Exp,
    Log,
    Sin,
    Cos,
    Tan,
    Tanh,
    Floor,
    Ceil,
    /// Its argument, unless that is an int too large to be exact.
    Exact,
    Add,
    Sub,
    Mul,
    Div,
    FloorDiv,
    Mod,
    Pow,
    /// `Pow`, marking the start of a Weibull curve, where a negative power is infinite but integrable.
    Onset,
    Min,
    Max,
    Lt,
    Le,
    Eq,
    Ne,
    And,
    Or,
    /// The first argument, which must not exceed the second.
    Capped,
    Select,
    /// A sum over a count; the third argument is the `Hull` of what is averaged.
    Mean,
    /// How many edges are at or below the argument.
    Band(u32),
    /// The argument's position among sorted keys, or their number if it is none of them.
    Find(u32),
    Linear(u32),
    Cell(u32),
    /// The column that a uniform level (second argument) picks in a row of cumulative weights.
    Choice(u32),
    /// A draw, numbered within its event, from two parameters and a key.
    Draw(Law, u32),
    /// A sum over `J`. The engine works it out, so a tape reads it as an input.
    Sum {
        others: bool,
        method: Method,
    },
    /// An input whose interval is that of its argument over all `J`, and whose value is not used.
    Hull,
    /// On a tape only: passes over this many steps unless the argument is true.
    SkipUnless(u32),
    /// On a tape only: passes over this many steps unless the argument is false.
    SkipIf(u32),
}

#[inline(always)]
fn truth(holds: bool, a: f64, b: f64) -> f64 {
    let value = if holds { 1.0 } else { 0.0 };
    if a.is_nan() | b.is_nan() { f64::NAN } else { value }
}

#[inline(always)]
fn exact(x: f64) -> f64 {
    if x.abs() <= MAX_INT { x } else { f64::NAN }
}

/// The remainder with the divisor's sign, as in Python.
fn modulo(a: f64, b: f64) -> f64 {
    let rest = a % b;
    if rest != 0.0 && (rest < 0.0) != (b < 0.0) { rest + b } else { rest }
}

impl Op {
    /// How many arguments the operation reads.
    pub fn arity(self) -> usize {
        use Op::*;
        match self {
            Neg | Abs | Not | Square | Sqrt | Exp | Log | Sin | Cos | Tan | Tanh | Floor | Ceil | Exact => 1,
            Band(_) | Find(_) | Linear(_) | Sum { .. } | Hull | SkipUnless(_) | SkipIf(_) => 1,
            Select | Mean | Cell(_) | Draw(..) => 3,
            _ => 2,
        }
    }

    /// The number of the grid that the operation reads, if any.
    pub fn grid_mut(&mut self) -> Option<&mut u32> {
        match self {
            Op::Band(grid) | Op::Find(grid) | Op::Linear(grid) | Op::Cell(grid) | Op::Choice(grid) => Some(grid),
            _ => None,
        }
    }

    /// The value at a point. The column evaluator inlines this into its loops, so both agree bit for bit.
    #[inline(always)]
    pub fn apply(self, a: f64, b: f64, c: f64, grids: &[Arc<Grid>]) -> f64 {
        let unless_nan = |value: f64| if a.is_nan() | b.is_nan() { f64::NAN } else { value };
        match self {
            Op::Neg => -a,
            Op::Abs => a.abs(),
            Op::Not => 1.0 - a,
            Op::Square => a * a,
            Op::Sqrt => a.sqrt(),
            Op::Exp => math::exp(a),
            Op::Log => math::log(a),
            Op::Sin => a.sin(),
            Op::Cos => a.cos(),
            Op::Tan => a.tan(),
            Op::Tanh => a.tanh(),
            Op::Floor => exact(a.floor()),
            Op::Ceil => exact(a.ceil()),
            Op::Exact => exact(a),
            Op::Add => a + b,
            Op::Sub => a - b,
            Op::Mul => a * b,
            // Adding 0 turns -0 into 0, so that the sign of a zero never shows.
            Op::Div | Op::Mean => a / (b + 0.0),
            Op::FloorDiv => ((a - modulo(a, b)) / b).round(),
            Op::Mod => modulo(a, b),
            Op::Onset if a > 0.0 && a < ONSET_FLAT && (ONSET_STEEPEST..0.0).contains(&b) => {
                ONSET_FLAT.powf(b) / (b + 1.0)
            }
            Op::Pow | Op::Onset => unless_nan((a + 0.0).powf(b)),
            Op::Min => unless_nan(if a < b { a } else { b }),
            Op::Max => unless_nan(if a > b { a } else { b }),
            Op::Lt => truth(a < b, a, b),
            Op::Le => truth(a <= b, a, b),
            Op::Eq => truth(a == b, a, b),
            Op::Ne => truth(a != b, a, b),
            Op::And if (a == 0.0) | (b == 0.0) => 0.0,
            Op::And => a * b,
            Op::Or if (a == 1.0) | (b == 1.0) => 1.0,
            Op::Or => a + b,
            Op::Capped if a <= b * (1.0 + 1e-12) => a,
            Op::Capped => f64::NAN,
            Op::Select => {
                let taken = if a == 0.0 { c } else { b };
                if a.is_nan() { a } else { taken }
            }
            Op::Band(grid) => grids[grid as usize].band(a),
            Op::Find(grid) => grids[grid as usize].find(a),
            Op::Linear(grid) => grids[grid as usize].interpolate(a),
            Op::Cell(grid) => grids[grid as usize].cell([a, b, c]),
            Op::Choice(grid) => grids[grid as usize].choose(a, b),
            Op::Draw(law, ordinal) => law.draw(ordinal, a, b, c),
            Op::Sum { .. } | Op::Hull | Op::SkipUnless(_) | Op::SkipIf(_) => f64::NAN,
        }
    }
}
