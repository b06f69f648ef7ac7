//! The immutable expression tree, as users write it and as JSON stores it.

use std::sync::Arc;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::json::Real;
use super::table::Table;
use crate::error::{Result, bail, number};
use crate::math::MAX_INT;
use crate::random::Law;

/// The most nodes that the expressions of one model may have, before and after curves are expanded.
pub const MAX_NODES: usize = 1_000_000;

/// A formula: a rate, a condition, an effect, a curve or an array.
///
/// Numbers, bools and labels convert into expressions. Names and types are checked when a
/// [`Model`](crate::Model) is built. Cloning is cheap, and a clone of a draw is the same draw.
///
/// ```
/// use ibmpop::{I, param};
///
/// let rate = param("alpha", 0.008) * (0.02 * I.age()).exp();
/// assert_eq!(rate.to_string(), "alpha * exp(0.02 * I.age)");
/// ```
#[derive(Clone)]
pub struct Expr(Arc<Node>);

struct Node {
    kind: Kind,
    args: Vec<Expr>,
}

/// How a sum over the living is simulated. It changes the cost, never the law.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Method {
    /// The fastest that is valid.
    #[default]
    Auto,
    /// Test one `J`, drawn uniformly. The rate must be `a + b * sum` with nothing negative.
    Random,
    /// Add up every `J`.
    Full,
}

/// The type of the numbers in an array.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Number {
    Bool,
    Int,
    Float,
}

/// What a node is. Comments give its arguments where they are not obvious.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Kind {
    Bool(bool),
    Int(i64),
    Float(Real),
    Label(String),
    Time,
    I(String),
    J(String),
    /// The default.
    Param(String),
    Array {
        shape: Vec<usize>,
        values: Vec<Real>,
        of: Number,
    },
    /// Curves, or the weights or values of a choice.
    List,
    Step {
        breaks: Vec<Real>,
        values: Vec<Real>,
    },
    Linear {
        x: Vec<Real>,
        y: Vec<Real>,
        left: Option<Real>,
        right: Option<Real>,
    },
    /// Alpha, beta and Makeham's term.
    Gompertz,
    /// Shape and scale.
    Weibull {
        density: bool,
    },
    /// The curves.
    PiecewiseX(Vec<Real>),
    /// The curves.
    PiecewiseXy(Vec<Real>),
    Table(Arc<Table>),
    /// A curve and what it is called on.
    Call,
    /// A table and one key for each named axis.
    Lookup(Vec<String>),
    /// An array or list, and one index.
    Index,
    Neg,
    Abs,
    Not,
    Exp,
    Log,
    Sqrt,
    Sin,
    Cos,
    Tan,
    Tanh,
    Floor,
    Ceil,
    Add,
    Sub,
    Mul,
    Div,
    FloorDiv,
    Mod,
    Pow,
    Minimum,
    Maximum,
    Lt,
    Le,
    Gt,
    Ge,
    Eq,
    Ne,
    And,
    Or,
    Clip,
    Where,
    /// The subject, a value and a result for each case, then perhaps a default.
    Match,
    /// The subject and the values.
    IsIn,
    Sum {
        others: bool,
        method: Method,
    },
    Count {
        others: bool,
    },
    /// What is averaged, and over whom.
    Mean,
    Draw(Law),
    /// The weights, then perhaps the values.
    Choice,
}

impl Kind {
    /// The least and the most arguments.
    fn arity(&self) -> (usize, usize) {
        use Kind::*;
        let exactly = |n| (n, n);
        match self {
            Bool(_) | Int(_) | Float(_) | Label(_) | Time | I(_) | J(_) => exactly(0),
            Array { .. } | Step { .. } | Linear { .. } | Table(_) => exactly(0),
            Param(_) | Neg | Abs | Not | Exp | Log | Sqrt | Sin | Cos | Tan | Tanh | Floor | Ceil => exactly(1),
            Sum { .. } | Count { .. } => exactly(1),
            Gompertz | Clip | Where => exactly(3),
            PiecewiseX(breaks) | PiecewiseXy(breaks) => exactly(breaks.len() + 1),
            Lookup(axes) => exactly(axes.len() + 1),
            Draw(law) => exactly(law.signature().1),
            List | IsIn => (1, usize::MAX),
            Match => (2, usize::MAX),
            Call => (2, 3),
            Choice => (1, 2),
            _ => exactly(2),
        }
    }

    /// Checks the numbers that the node carries.
    fn check(&self) -> Result<()> {
        match self {
            Kind::Int(n) if n.unsigned_abs() > MAX_INT as u64 => {
                bail!(Model, "the int {n} overflows: ints must be smaller than 2**53")
            }
            Kind::Array { shape, values, of } => {
                let size = shape.iter().try_fold(1usize, |size, &n| size.checked_mul(n));
                if !matches!(shape.len(), 1 | 2) || values.is_empty() || size != Some(values.len()) {
                    bail!(Model, "an array must be a vector or a matrix, and not empty; its shape is {shape:?}");
                }
                let fits = |x: f64| match of {
                    Number::Bool => x == 0.0 || x == 1.0,
                    Number::Int => x.fract() == 0.0 && x.abs() <= MAX_INT,
                    Number::Float => true,
                };
                if let Some(bad) = values.iter().find(|x| !fits(x.0)) {
                    bail!(Model, "an array of ints or bools cannot hold {}", number(bad.0));
                }
            }
            Kind::Step { breaks, values } => {
                increasing("the breaks of step", breaks)?;
                if values.len() != breaks.len() + 1 {
                    let counts = format!("{} breaks and {} values", breaks.len(), values.len());
                    bail!(Model, "step needs one more value than breaks, but has {counts}");
                }
                if values.iter().any(|x| x.0.is_nan()) {
                    bail!(Model, "the values of step must not be NaN or null");
                }
            }
            Kind::Linear { x, y, left, right } => {
                increasing("the x of linear", x)?;
                if x.is_empty() || x.len() != y.len() {
                    bail!(Model, "linear needs as many y as x, and at least one; it has {} and {}", y.len(), x.len());
                }
                if let Some(bad) = x.iter().chain(y).chain(left).chain(right).find(|v| !(v.0.abs() < 1e300)) {
                    bail!(Model, "the numbers of linear must be finite, but one is {}", number(bad.0));
                }
            }
            Kind::PiecewiseX(breaks) | Kind::PiecewiseXy(breaks) => {
                increasing("the breaks of a piecewise curve", breaks)?
            }
            _ => {}
        }
        Ok(())
    }
}

fn increasing(what: &str, values: &[Real]) -> Result<()> {
    if values.iter().any(|x| x.0.is_nan()) {
        bail!(Model, "{what} must not be NaN or null");
    }
    match values.windows(2).find(|pair| pair[0].0 >= pair[1].0) {
        Some(pair) => bail!(Model, "{what} must increase, but {} follows {}", number(pair[1].0), number(pair[0].0)),
        None => Ok(()),
    }
}

impl Expr {
    /// A node whose arguments are known to be right in number. Its data is checked when it is lowered.
    pub(crate) fn node(kind: Kind, args: impl Into<Vec<Expr>>) -> Self {
        Self(Arc::new(Node { kind, args: args.into() }))
    }

    /// A node, with all that can be checked without a model.
    pub(crate) fn checked(kind: Kind, args: Vec<Expr>) -> Result<Self> {
        let expr = Self::node(kind, args);
        expr.check()?;
        Ok(expr)
    }

    pub(crate) fn check(&self) -> Result<()> {
        let (least, most) = self.kind().arity();
        match self.kind() {
            _ if (least..=most).contains(&self.args().len()) => self.kind().check(),
            Kind::PiecewiseX(breaks) | Kind::PiecewiseXy(breaks) => {
                let counts = format!("{} breaks and {} curves", breaks.len(), self.args().len());
                bail!(Model, "a piecewise curve needs one more curve than breaks, but has {counts}")
            }
            kind => bail!(Model, "{} cannot take {} arguments", kind.name(), self.args().len()),
        }
    }

    pub(crate) fn kind(&self) -> &Kind {
        &self.0.kind
    }

    pub(crate) fn args(&self) -> &[Expr] {
        &self.0.args
    }

    /// What tells this node from an equal one.
    pub(crate) fn identity(&self) -> usize {
        Arc::as_ptr(&self.0) as usize
    }

    /// Calls `visit` on each node not yet in `seen`, arguments first, and keeps what it returns there.
    pub(crate) fn fold<T>(
        &self,
        seen: &mut FxHashMap<usize, T>,
        mut visit: impl FnMut(&Expr, &FxHashMap<usize, T>) -> Result<T>,
    ) -> Result<()> {
        let mut stack = vec![(self, false)];
        while let Some((expr, ready)) = stack.pop() {
            if seen.len() + stack.len() / 2 > MAX_NODES {
                bail!(Model, "the expression is too large: the limit is {MAX_NODES} nodes");
            } else if seen.contains_key(&expr.identity()) {
            } else if ready {
                let value = visit(expr, seen)?;
                seen.insert(expr.identity(), value);
            } else {
                stack.push((expr, true));
                stack.extend(expr.args().iter().rev().map(|arg| (arg, false)));
            }
        }
        Ok(())
    }
}

impl Drop for Node {
    /// The default would recurse, and a long sum would overflow the stack.
    fn drop(&mut self) {
        let mut orphans = std::mem::take(&mut self.args);
        while let Some(Expr(arg)) = orphans.pop() {
            if let Some(mut node) = Arc::into_inner(arg) {
                orphans.append(&mut node.args);
            }
        }
    }
}
