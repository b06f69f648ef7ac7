//! Curves, arrays and tables, expanded where they are called or indexed.

use std::rc::Rc;
use std::sync::Arc;

use super::{Lowerer, Scalar, Type, Value};
use crate::error::{Result, bail};
use crate::expr::graph::{Id, ONE, ZERO};
use crate::expr::grid::Grid;
use crate::expr::json::Real;
use crate::expr::op::Op;
use crate::expr::table::{Axis, Index};
use crate::expr::tree::{Kind, MAX_NODES, Number};

/// How deeply curves may be made of curves.
const MAX_DEPTH: usize = 32;

pub enum Curve {
    Step { edges: Arc<Grid>, values: Arc<Grid> },
    Linear(Arc<Grid>),
    Gompertz([Id; 3]),
    Weibull { shape: Id, scale: Id, density: bool },
    OneOf { by: Picker, curves: Vec<Rc<Curve>>, depth: usize },
}

/// What picks one curve among several.
pub enum Picker {
    Index(Id),
    /// The band of the argument.
    Argument(Arc<Grid>),
    /// The band of a first argument, before the one that the curve is called on.
    First(Arc<Grid>),
}

fn vector(values: &[Real]) -> Arc<Grid> {
    Arc::new(Grid::vector(Real::unwrap(values)))
}

fn one_of(by: Picker, values: &[Value]) -> Result<Curve> {
    let curve = |value: &Value| match value {
        Value::Curve(curve) => Ok(curve.clone()),
        other => bail!(Model, "a list of curves cannot hold {}", other.describe()),
    };
    let curves = values.iter().map(curve).collect::<Result<Vec<_>>>()?;
    let depth =
        1 + curves.iter().map(|c| if let Curve::OneOf { depth, .. } = **c { depth } else { 0 }).fold(0, usize::max);
    if depth > MAX_DEPTH {
        bail!(Model, "curves are nested too deeply: the limit is {MAX_DEPTH}");
    }
    Ok(Curve::OneOf { by, curves, depth })
}

/// Step curves as one matrix over all their edges, so that picking one costs nothing.
fn merged_steps(curves: &[Rc<Curve>]) -> Option<(Arc<Grid>, Arc<Grid>)> {
    let steps =
        curves.iter().map(|c| if let Curve::Step { edges, values } = &**c { Some((edges, values)) } else { None });
    let steps: Vec<_> = steps.collect::<Option<_>>()?;
    let mut all: Vec<f64> = steps.iter().flat_map(|(edges, _)| edges.values.iter().copied()).collect();
    all.sort_by(f64::total_cmp);
    all.dedup();
    let shape = [steps.len(), all.len() + 1, 1];
    (shape[0] * shape[1] <= MAX_NODES).then(|| {
        let cells = steps.iter().flat_map(|(edges, values)| {
            [0.0].into_iter().chain(all.iter().map(|&x| edges.band(x))).map(|band| values.values[band as usize])
        });
        let cells = Arc::new(Grid::new(shape, cells.collect()));
        (Arc::new(Grid::vector(all)), cells)
    })
}

impl Lowerer<'_> {
    pub(super) fn curve(&mut self, kind: &Kind, args: &[Value]) -> Result<Value> {
        let number = |k: usize| args[k].number().map(|(id, _)| id);
        Ok(Value::Curve(Rc::new(match kind {
            Kind::Step { breaks, values } => Curve::Step { edges: vector(breaks), values: vector(values) },
            Kind::Linear { x, y, left, right } => {
                let (left, right) = (left.unwrap_or(y[0]).0, right.unwrap_or(y[y.len() - 1]).0);
                Curve::Linear(Arc::new(Grid::knots(&Real::unwrap(x), &Real::unwrap(y), left, right)))
            }
            Kind::Weibull { density } => {
                let (shape, scale) = (number(0)?, number(1)?);
                if [shape, scale].iter().any(|&id| self.graph.value(id).is_some_and(|x| !(x > 0.0 && x.is_finite()))) {
                    bail!(Model, "the shape and scale of weibull must be positive and finite");
                }
                Curve::Weibull { shape, scale, density: *density }
            }
            Kind::PiecewiseX(breaks) => one_of(Picker::Argument(vector(breaks)), args)?,
            Kind::PiecewiseXy(breaks) => one_of(Picker::First(vector(breaks)), args)?,
            _ => Curve::Gompertz([number(0)?, number(1)?, number(2)?]),
        })))
    }

    pub(super) fn index(&mut self, base: &Value, index: &Scalar) -> Result<Value> {
        if matches!(index.ty, Type::FLOAT | Type::Labels(_)) {
            bail!(Model, "an index must be an int, bool or category, not {}; floor gives an int", index.ty.describe());
        }
        Ok(match base {
            Value::Matrix { grid, of } => Value::Vector { grid: grid.clone(), of: *of, row: Some(index.id) },
            Value::Vector { grid, of, row } => {
                let at = row.map_or([index.id, ZERO, ZERO], |row| [row, index.id, ZERO]);
                Value::Scalar(Scalar { id: self.read(Op::Cell, grid, at), ty: Type::Number(*of) })
            }
            Value::List(values) if matches!(values[0], Value::Scalar(_)) => {
                let (options, ty) = self.unify(values)?;
                Value::Scalar(Scalar { id: self.switch(index.id, &options), ty })
            }
            Value::List(values) => Value::Curve(Rc::new(one_of(Picker::Index(index.id), values)?)),
            other => bail!(Model, "{} cannot be indexed", other.describe()),
        })
    }

    pub(super) fn call(&mut self, curve: &Value, args: &[Value]) -> Result<Scalar> {
        let Value::Curve(curve) = curve else {
            curve.scalar()?;
            bail!(Model, "{} cannot be called", curve.describe());
        };
        let args = args.iter().map(|arg| arg.number().map(|(id, _)| id)).collect::<Result<Vec<_>>>()?;
        Ok(Scalar { id: self.expand(curve, &args)?, ty: Type::FLOAT })
    }

    fn expand(&mut self, curve: &Curve, args: &[Id]) -> Result<Id> {
        self.expansions += 1;
        if self.expansions > MAX_NODES {
            bail!(Model, "the model is too large: the limit is {MAX_NODES} nodes, with curves expanded");
        }
        let (index, args, curves) = match (curve, args) {
            (Curve::OneOf { by: Picker::Index(index), curves, .. }, _) => (*index, args, curves),
            (Curve::OneOf { by: Picker::Argument(edges), curves, .. }, &[x]) => (self.band(edges, x), args, curves),
            (Curve::OneOf { by: Picker::First(edges), curves, .. }, &[x, _]) => {
                (self.band(edges, x), &args[1..], curves)
            }
            (Curve::OneOf { by: Picker::First(_), .. }, _) => bail!(Model, "piecewise_xy is called with two arguments"),
            (Curve::Step { edges, values }, &[x]) => {
                let band = self.band(edges, x);
                return Ok(self.read(Op::Cell, values, [band, ZERO, ZERO]));
            }
            (Curve::Linear(knots), &[x]) => return Ok(self.read(Op::Linear, knots, [x, ZERO, ZERO])),
            (&Curve::Gompertz([alpha, beta, makeham]), &[x]) => {
                let power = self.graph.binary(Op::Mul, beta, x);
                let growth = self.graph.unary(Op::Exp, power);
                let rate = self.graph.binary(Op::Mul, alpha, growth);
                return Ok(self.graph.join(Op::Add, [rate, makeham]));
            }
            (&Curve::Weibull { shape, scale, density }, &[x]) => return Ok(self.weibull(shape, scale, density, x)),
            _ => bail!(Model, "this curve is called with one argument"),
        };
        if let (Some((edges, cells)), &[x]) = (merged_steps(curves), args) {
            let band = self.band(&edges, x);
            return Ok(self.read(Op::Cell, &cells, [index, band, ZERO]));
        }
        let options = curves.iter().map(|curve| self.expand(curve, args)).collect::<Result<Vec<_>>>()?;
        Ok(self.switch(index, &options))
    }

    fn band(&mut self, edges: &Arc<Grid>, x: Id) -> Id {
        self.read(Op::Band, edges, [x, ZERO, ZERO])
    }

    fn weibull(&mut self, shape: Id, scale: Id, density: bool, x: Id) -> Id {
        let graph = &mut self.graph;
        // 0 / 0 makes a shape or scale that is not positive invalid.
        let invalid = graph.binary(Op::Div, ZERO, ZERO);
        let [shape, scale] = [shape, scale].map(|id| {
            let positive = graph.binary(Op::Lt, ZERO, id);
            graph.simplified(Op::Select, [positive, id, invalid])
        });
        let power = graph.binary(Op::Sub, shape, ONE);
        let scaled = graph.binary(Op::Div, x, scale);
        // An individual's own scale is kept apart as a factor, unless its power could overflow.
        let apart = graph.value(scale).is_none() && graph.value(shape).is_some_and(|shape| shape <= 16.0);
        let (base, divisor) = if apart { (x, graph.binary(Op::Pow, scale, shape)) } else { (scaled, scale) };
        let (level, growth) = (graph.binary(Op::Div, shape, divisor), graph.binary(Op::Onset, base, power));
        let mut value = graph.binary(Op::Mul, level, growth);
        if density {
            let cumulative = graph.binary(Op::Pow, scaled, shape);
            let negated = graph.unary(Op::Neg, cumulative);
            let survival = graph.unary(Op::Exp, negated);
            value = graph.binary(Op::Mul, value, survival);
            // Far out, a steep hazard overflows where the survival is already 0.
            if !graph.value(shape).is_some_and(|shape| shape <= 16.0) {
                let gone = graph.binary(Op::Eq, survival, ZERO);
                value = graph.select(gone, ZERO, value);
            }
        }
        let before = graph.binary(Op::Lt, x, ZERO);
        graph.select(before, ZERO, value)
    }

    pub(super) fn lookup(&mut self, table: &Value, names: &[String], keys: &[Value]) -> Result<Scalar> {
        let Value::Table(table) = table else {
            bail!(Model, "only a Table is called by keyword, not {}", table.describe());
        };
        let keys = keys.iter().map(Value::scalar).collect::<Result<Vec<_>>>()?;
        let axes = names.iter().zip(&keys).map(|(name, key)| match &key.ty {
            Type::Number(Number::Float) => (name.clone(), Axis::Banded),
            Type::Number(_) => (name.clone(), Axis::Exact),
            Type::Category(labels) | Type::Labels(labels) => (name.clone(), Axis::Labelled(labels.clone())),
        });
        let compiled = table.compile(axes.collect())?;
        let (mut group, mut bands) = (ZERO, Vec::new());
        for (index, key) in compiled.indexes.iter().zip(keys) {
            match index {
                Index::Band(edges) => bands.push((self.band(edges, key.id), edges)),
                Index::Group { keys, groups } => {
                    let place = self.read(Op::Find, keys, [key.id, ZERO, ZERO]);
                    let joined = self.digit(group, place, keys);
                    // On a first axis, the places are the groups.
                    group = if joined == place && group == ZERO && groups.values.len() == keys.values.len() {
                        place
                    } else {
                        self.read(Op::Find, groups, [joined, ZERO, ZERO])
                    };
                }
            }
        }
        let [layer, column] = [bands.pop(), bands.pop()].map(|band| band.map_or(ZERO, |band| band.0));
        let row = bands.into_iter().fold(group, |row, (band, edges)| self.digit(row, band, edges));
        Ok(Scalar { id: self.read(Op::Cell, &compiled.cells, [row, column, layer]), ty: Type::FLOAT })
    }

    /// `number` with one more digit, which runs from 0 to the length of `grid`.
    fn digit(&mut self, number: Id, digit: Id, grid: &Grid) -> Id {
        let base = self.graph.constant((grid.values.len() + 1) as f64);
        let shifted = self.graph.binary(Op::Mul, number, base);
        self.graph.join(Op::Add, [shifted, digit])
    }
}
