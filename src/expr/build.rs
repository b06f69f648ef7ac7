//! How a Rust program writes expressions.

use std::ops;
use std::sync::Arc;

use super::json::Real;
use super::table::{self, Cells};
use super::tree::{Expr, Kind, Method, Number};
use crate::error::Result;
use crate::population::Column;

/// One of the two individuals that a formula can read: [`I`] or [`J`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Individual {
    pub(crate) other: bool,
}

/// The individual to whom the event happens.
pub const I: Individual = Individual { other: false };
/// Another individual: inside a sum, or the partner.
pub const J: Individual = Individual { other: true };

impl Individual {
    /// A trait by name, or one of the fields `age`, `birth`, `entry` and `id`.
    pub fn get(self, name: &str) -> Expr {
        Expr::node(if self.other { Kind::J(name.into()) } else { Kind::I(name.into()) }, [])
    }

    /// The time since birth.
    pub fn age(self) -> Expr {
        self.get("age")
    }

    /// The time of birth.
    pub fn birth(self) -> Expr {
        self.get("birth")
    }
}

/// The current time.
pub fn time() -> Expr {
    Expr::node(Kind::Time, [])
}

/// A value that [`Options::param`](crate::Options::param) can replace for a run.
pub fn param(name: &str, default: impl Into<Expr>) -> Expr {
    Expr::node(Kind::Param(name.into()), [default.into()])
}

/// The sum of `weight` over every living [`J`], [`I`] included.
pub fn sum(weight: impl Into<Expr>) -> Expr {
    sum_with(weight, false, Method::Auto)
}

/// A [`sum`] that leaves [`I`] out if `others` is set, simulated by `method`.
pub fn sum_with(weight: impl Into<Expr>, others: bool, method: Method) -> Expr {
    Expr::node(Kind::Sum { others, method }, [weight.into()])
}

/// How many living [`J`] satisfy `condition`; `count(true)` is the size of the population.
pub fn count(condition: impl Into<Expr>) -> Expr {
    Expr::node(Kind::Count { others: false }, [condition.into()])
}

/// The mean of `value` over the living [`J`] who satisfy `among`.
pub fn mean(value: impl Into<Expr>, among: impl Into<Expr>) -> Expr {
    Expr::node(Kind::Mean, [value.into(), among.into()])
}

fn list(items: impl IntoIterator<Item = impl Into<Expr>>) -> Expr {
    Expr::node(Kind::List, items.into_iter().map(Into::into).collect::<Vec<_>>())
}

macro_rules! methods {
    ($($(#[$doc:meta])* $name:ident($($arg:ident),*) => $kind:ident;)*) => {
        $($(#[$doc])* pub fn $name(&self $(, $arg: impl Into<Expr>)*) -> Expr {
            Expr::node(Kind::$kind, [self.clone() $(, $arg.into())*])
        })*
    };
}

impl Expr {
    methods! {
        /// The absolute value.
        abs() => Abs;
        /// The exponential.
        exp() => Exp;
        /// The natural logarithm.
        ln() => Log;
        /// The square root.
        sqrt() => Sqrt;
        /// The sine.
        sin() => Sin;
        /// The cosine.
        cos() => Cos;
        /// The tangent.
        tan() => Tan;
        /// The hyperbolic tangent.
        tanh() => Tanh;
        /// The int at or below.
        floor() => Floor;
        /// The int at or above.
        ceil() => Ceil;
        /// The power, a float.
        pow(exponent) => Pow;
        /// The quotient, rounded down. `/` is true division, and `%` takes the sign of the divisor.
        floor_div(divisor) => FloorDiv;
        /// The smaller of two.
        min(other) => Minimum;
        /// The larger of two.
        max(other) => Maximum;
        /// The nearest value from `low` to `high`.
        clamp(low, high) => Clip;
        /// Whether it is below `other`.
        lt(other) => Lt;
        /// Whether it is at most `other`.
        le(other) => Le;
        /// Whether it is above `other`.
        gt(other) => Gt;
        /// Whether it is at least `other`.
        ge(other) => Ge;
        /// Whether it equals `other`.
        eq(other) => Eq;
        /// Whether it differs from `other`.
        ne(other) => Ne;
        /// `then` where this condition holds, else `otherwise`. The side not taken may be invalid.
        select(then, otherwise) => Where;
        /// An element of a vector or list, or a row of a matrix, counted from 0.
        get(index) => Index;
        /// The value of a [curve](crate::curve) at `x`.
        call(x) => Call;
        /// The value of a [`piecewise_xy`](crate::curve::piecewise_xy) curve.
        call_xy(x, y) => Call;
    }

    /// The cell of a [`table`](crate::curve::table), given a key for each named axis.
    pub fn lookup<'a>(&self, keys: impl IntoIterator<Item = (&'a str, Expr)>) -> Expr {
        let (axes, keys): (Vec<String>, Vec<Expr>) = keys.into_iter().map(|(axis, key)| (axis.into(), key)).unzip();
        Expr::node(Kind::Lookup(axes), [vec![self.clone()], keys].concat())
    }

    /// A list of expressions or curves, to be indexed with [`Expr::get`].
    pub fn list(items: impl IntoIterator<Item = impl Into<Expr>>) -> Expr {
        list(items)
    }

    /// A constant vector.
    pub fn vector(values: &[f64]) -> Expr {
        Expr::node(Kind::Array { shape: vec![values.len()], values: Real::wrap(values), of: Number::Float }, [])
    }

    /// A constant matrix, from its values row by row.
    pub fn matrix(rows: usize, columns: usize, values: &[f64]) -> Expr {
        Expr::node(Kind::Array { shape: vec![rows, columns], values: Real::wrap(values), of: Number::Float }, [])
    }
}

macro_rules! constants {
    ($($from:ty => $make:expr;)*) => {
        $(impl From<$from> for Expr {
            fn from(value: $from) -> Self {
                Expr::node($make(value), [])
            }
        })*
    };
}

constants! {
    bool => Kind::Bool;
    i32 => |n: i32| Kind::Int(n.into());
    i64 => Kind::Int;
    f64 => |x| Kind::Float(Real(x));
    &str => |label: &str| Kind::Label(label.into());
}

impl From<&Expr> for Expr {
    fn from(expr: &Expr) -> Self {
        expr.clone()
    }
}

macro_rules! operators {
    (@left $op:ident $method:ident $kind:ident: $($left:ty),*) => {
        $(impl ops::$op<Expr> for $left {
            type Output = Expr;
            fn $method(self, other: Expr) -> Expr {
                Expr::node(Kind::$kind, [self.into(), other])
            }
        }
        impl ops::$op<&Expr> for $left {
            type Output = Expr;
            fn $method(self, other: &Expr) -> Expr {
                Expr::node(Kind::$kind, [self.into(), other.clone()])
            }
        })*
    };
    (@own $own:ty: $($op:ident $method:ident $kind:ident),*) => {
        $(impl<T: Into<Expr>> ops::$op<T> for $own {
            type Output = Expr;
            fn $method(self, other: T) -> Expr {
                Expr::node(Kind::$kind, [self.into(), other.into()])
            }
        })*
        impl ops::Neg for $own {
            type Output = Expr;
            fn neg(self) -> Expr {
                Expr::node(Kind::Neg, [self.into()])
            }
        }
        impl ops::Not for $own {
            type Output = Expr;
            fn not(self) -> Expr {
                Expr::node(Kind::Not, [self.into()])
            }
        }
    };
    ($($op:ident $method:ident $kind:ident),*) => {
        operators!(@own Expr: $($op $method $kind,)* BitAnd bitand And, BitOr bitor Or);
        operators!(@own &Expr: $($op $method $kind,)* BitAnd bitand And, BitOr bitor Or);
        $(operators!(@left $op $method $kind: f64, i32);)*
    };
}

operators!(Add add Add, Sub sub Sub, Mul mul Mul, Div div Div, Rem rem Mod);

/// Curves, to be called with [`Expr::call`], and tables.
///
/// ```
/// use ibmpop::{I, curve};
///
/// let fertility = curve::step(&[15.0, 40.0], &[0.0, 0.05, 0.0]).call(I.age());
/// assert_eq!(fertility.to_string(), "step([15, 40], [0, 0.05, 0])(I.age)");
/// ```
pub mod curve {
    use super::*;

    /// `values[k]` from `breaks[k - 1]` up to `breaks[k]`; there is one more value than breaks.
    pub fn step(breaks: &[f64], values: &[f64]) -> Expr {
        Expr::node(Kind::Step { breaks: Real::wrap(breaks), values: Real::wrap(values) }, [])
    }

    /// Linear interpolation, constant beyond the ends.
    pub fn linear(x: &[f64], y: &[f64]) -> Expr {
        Expr::node(Kind::Linear { x: Real::wrap(x), y: Real::wrap(y), left: None, right: None }, [])
    }

    /// `alpha * exp(beta * x) + makeham`.
    pub fn gompertz(alpha: impl Into<Expr>, beta: impl Into<Expr>, makeham: impl Into<Expr>) -> Expr {
        Expr::node(Kind::Gompertz, [alpha.into(), beta.into(), makeham.into()])
    }

    /// The hazard of a Weibull law; 0 for `x < 0`.
    pub fn weibull_hazard(shape: impl Into<Expr>, scale: impl Into<Expr>) -> Expr {
        Expr::node(Kind::Weibull { density: false }, [shape.into(), scale.into()])
    }

    /// The density of a Weibull law; 0 for `x < 0`.
    pub fn weibull_density(shape: impl Into<Expr>, scale: impl Into<Expr>) -> Expr {
        Expr::node(Kind::Weibull { density: true }, [shape.into(), scale.into()])
    }

    /// `curves[k](x)`, with `k` chosen by `x` as in [`step`].
    pub fn piecewise_x(breaks: &[f64], curves: &[Expr]) -> Expr {
        Expr::node(Kind::PiecewiseX(Real::wrap(breaks)), curves)
    }

    /// `curves[k](y)`, with `k` chosen by `x`; see [`Expr::call_xy`].
    pub fn piecewise_xy(breaks: &[f64], curves: &[Expr]) -> Expr {
        Expr::node(Kind::PiecewiseXy(Real::wrap(breaks)), curves)
    }

    /// A long table whose column `value` is read with [`Expr::lookup`].
    ///
    /// An axis looked up with a float holds the lower edges of bands, closed by a column `<axis>_end`
    /// if there is one; any other axis is matched exactly. A missing cell is `fill`, or else an error.
    pub fn table<'a>(
        columns: impl IntoIterator<Item = (&'a str, Column)>,
        value: &str,
        fill: Option<f64>,
    ) -> Result<Expr> {
        let cells = |column: Column| match &column {
            Column::Category { codes, labels } => {
                Cells::Labels(codes.iter().map(|&code| labels.get(code as usize).cloned()).collect())
            }
            _ => Cells::Numbers((0..column.len()).map(|row| Real(column.get(row))).collect()),
        };
        let columns = columns.into_iter().map(|(name, column)| (name.into(), cells(column))).collect();
        Ok(Expr::node(Kind::Table(Arc::new(table::Table::new(columns, value.into(), fill)?)), []))
    }
}

/// Random draws, for the effects of events. One node is one draw each time the event happens.
pub mod draw {
    use super::*;
    use crate::random::Law;

    macro_rules! laws {
        ($($(#[$doc:meta])* $name:ident($($arg:ident),*) => $law:ident;)*) => {
            $($(#[$doc])* pub fn $name($($arg: impl Into<Expr>),*) -> Expr {
                Expr::node(Kind::Draw(Law::$law), [$($arg.into()),*])
            })*
        };
    }

    laws! {
        /// A float from `low` up to `high`.
        uniform(low, high) => Uniform;
        /// A normal float.
        normal(mean, sd) => Normal;
        /// The exponential of a normal float.
        lognormal(mean, sigma) => Lognormal;
        /// An exponential float with mean `scale`.
        exponential(scale) => Exponential;
        /// A gamma float with mean `shape * scale`.
        gamma(shape, scale) => Gamma;
        /// A Weibull float.
        weibull(shape, scale) => Weibull;
        /// A beta float.
        beta(a, b) => Beta;
        /// A Poisson int.
        poisson(mean) => Poisson;
        /// The successes in `n` trials.
        binomial(n, p) => Binomial;
        /// True with probability `p`.
        bernoulli(p) => Bernoulli;
        /// An int from `low` up to, not including, `high`.
        integers(low, high) => Integers;
    }

    /// An index, drawn in proportion to a vector, a matrix row or a [list](Expr::list) of weights.
    pub fn choice(weights: Expr) -> Expr {
        Expr::node(Kind::Choice, [weights])
    }

    /// One of `values`, such as the labels of a category, drawn as in [`choice`].
    pub fn pick(weights: Expr, values: impl IntoIterator<Item = impl Into<Expr>>) -> Expr {
        Expr::node(Kind::Choice, [weights, list(values)])
    }
}
