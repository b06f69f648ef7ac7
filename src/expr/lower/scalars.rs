//! Operators, conditions, labels and sums.

use std::sync::Arc;

use super::{Lowerer, Scalar, Type, Value};
use crate::error::{Result, bail, error, unknown};
use crate::expr::graph::{Id, ONE, ZERO, reads};
use crate::expr::grid::Grid;
use crate::expr::op::Op;
use crate::expr::tree::{Kind, Method, Number};

impl Lowerer<'_> {
    pub(super) fn operation(&mut self, kind: &Kind, args: &[Value]) -> Result<Scalar> {
        let (int, float) = (Number::Int, Number::Float);
        let (op, least) = match kind {
            Kind::Neg => (Op::Neg, int),
            Kind::Abs => (Op::Abs, int),
            Kind::Add => (Op::Add, int),
            Kind::Sub => (Op::Sub, int),
            Kind::Mul => (Op::Mul, int),
            Kind::FloorDiv => (Op::FloorDiv, int),
            Kind::Mod => (Op::Mod, int),
            Kind::Minimum => (Op::Min, int),
            Kind::Maximum => (Op::Max, int),
            Kind::Floor => (Op::Floor, int),
            Kind::Ceil => (Op::Ceil, int),
            Kind::Div => (Op::Div, float),
            Kind::Pow => (Op::Pow, float),
            Kind::Exp => (Op::Exp, float),
            Kind::Log => (Op::Log, float),
            Kind::Sqrt => (Op::Sqrt, float),
            Kind::Sin => (Op::Sin, float),
            Kind::Cos => (Op::Cos, float),
            Kind::Tan => (Op::Tan, float),
            Kind::Tanh => (Op::Tanh, float),
            Kind::Clip => {
                let raised = Value::Scalar(self.operation(&Kind::Maximum, &args[..2])?);
                return self.operation(&Kind::Minimum, &[raised, args[2].clone()]);
            }
            Kind::Where => {
                let (sides, ty) = self.unify(&args[1..])?;
                return Ok(Scalar { id: self.graph.select(args[0].condition()?, sides[0], sides[1]), ty });
            }
            Kind::Match => return self.cases(args),
            Kind::Sum { others, method } => {
                let (weight, of) = args[0].number()?;
                return Ok(Scalar { id: self.sum(weight, *others, *method)?, ty: Type::Number(of.max(int)) });
            }
            Kind::Count { others } => {
                return Ok(Scalar { id: self.sum(args[0].condition()?, *others, Method::Auto)?, ty: Type::INT });
            }
            Kind::Mean => {
                return Ok(Scalar { id: self.mean(args[0].number()?.0, args[1].condition()?)?, ty: Type::FLOAT });
            }
            _ => return Ok(Scalar { id: self.test(kind, args)?, ty: Type::BOOL }),
        };
        let (a, b) = (args[0].number()?, args.get(1).map_or(Ok((ZERO, Number::Bool)), Value::number)?);
        let of = if matches!(op, Op::Floor | Op::Ceil) { int } else { least.max(a.1).max(b.1) };
        let mut id = self.graph.binary(op, a.0, b.0);
        let small = if op == Op::Mul { a.1.min(b.1) } else { a.1.max(b.1) } == Number::Bool;
        if of == int && matches!(op, Op::Add | Op::Sub | Op::Mul) && !small {
            id = self.graph.unary(Op::Exact, id);
        }
        Ok(Scalar { id, ty: Type::Number(of) })
    }

    fn test(&mut self, kind: &Kind, args: &[Value]) -> Result<Id> {
        match kind {
            Kind::Not => return Ok(self.graph.unary(Op::Not, args[0].condition()?)),
            Kind::And => return Ok(self.graph.binary(Op::And, args[0].condition()?, args[1].condition()?)),
            Kind::Or => return Ok(self.graph.binary(Op::Or, args[0].condition()?, args[1].condition()?)),
            _ => {}
        }
        let (ids, ty) = self.unify(args)?;
        let (op, a, b) = match (kind, &ids[..]) {
            (Kind::Eq, &[a, b]) => (Op::Eq, a, b),
            (Kind::Ne, &[a, b]) => (Op::Ne, a, b),
            (Kind::IsIn, _) => return Ok(self.is_in(ids[0], &ids[1..], &ty)),
            _ if matches!(ty, Type::Labels(_)) => bail!(Model, "labels have no order unless one side is a trait"),
            (Kind::Lt, &[a, b]) | (Kind::Gt, &[b, a]) => (Op::Lt, a, b),
            (Kind::Le, &[a, b]) | (Kind::Ge, &[b, a]) => (Op::Le, a, b),
            _ => bail!(Model, "{} gives no single value", kind.name()),
        };
        Ok(self.graph.binary(op, a, b))
    }

    fn is_in(&mut self, subject: Id, members: &[Id], ty: &Type) -> Id {
        let constants: Option<Vec<f64>> =
            members.iter().map(|&id| self.graph.value(id).filter(|x| !x.is_nan())).collect();
        if let Some(mut keys) = constants.filter(|keys| keys.len() > 2 && *ty != Type::FLOAT) {
            keys.sort_by(f64::total_cmp);
            keys.dedup();
            let count = self.graph.constant(keys.len() as f64);
            let place = self.read(Op::Find, &Arc::new(Grid::vector(keys)), [subject, ZERO, ZERO]);
            return self.graph.binary(Op::Lt, place, count);
        }
        let tests: Vec<_> = members.iter().map(|&member| self.graph.binary(Op::Eq, subject, member)).collect();
        tests.into_iter().reduce(|a, b| self.graph.binary(Op::Or, a, b)).unwrap_or(ZERO)
    }

    fn cases(&mut self, args: &[Value]) -> Result<Scalar> {
        let subject = args[0].scalar()?;
        if subject.ty == Type::FLOAT {
            bail!(Model, "match needs an int, bool or category; for a float, use step or where");
        }
        let pairs = args[1..].chunks_exact(2);
        let default = pairs.remainder().first();
        let mut cases = Vec::new();
        for pair in pairs {
            let key =
                self.convert(pair[0].scalar()?, if subject.ty == Type::BOOL { &Type::INT } else { &subject.ty })?;
            let key = self.graph.value(key).ok_or_else(|| error!(Model, "the cases of match must be constants"))?;
            cases.push((key, pair[1].clone()));
        }
        cases.sort_by(|a, b| a.0.total_cmp(&b.0));
        let (keys, mut results): (Vec<f64>, Vec<Value>) = cases.into_iter().unzip();
        if let Some(pair) = keys.windows(2).find(|pair| pair[0] == pair[1]) {
            bail!(Model, "match has two cases for {}", subject.ty.show(pair[0]));
        }
        let keys = Arc::new(Grid::vector(keys));
        let mut labels = subject.ty.labels().into_iter().flat_map(|labels| labels.iter().zip((0..).map(f64::from)));
        if let (Some((label, _)), None) = (labels.find(|&(_, k)| keys.find(k) == keys.values.len() as f64), default) {
            bail!(Model, "match has no case for the label {label:?}; add one, or give default=");
        }
        results.extend(default.cloned());
        let (results, ty) = self.unify(&results)?;
        let place = self.read(Op::Find, &keys, [subject.id, ZERO, ZERO]);
        Ok(Scalar { id: self.switch(place, &results), ty })
    }

    /// `options[index]`, which is invalid if the index is out of range.
    pub(super) fn switch(&mut self, index: Id, options: &[Id]) -> Id {
        let constants: Option<Vec<f64>> = options.iter().map(|&id| self.graph.value(id)).collect();
        let cells = constants.clone().unwrap_or_else(|| (0..options.len()).map(|k| k as f64).collect());
        let cell = self.read(Op::Cell, &Arc::new(Grid::vector(cells)), [index, ZERO, ZERO]);
        if constants.is_some() { cell } else { self.bisect(cell, 0, options) }
    }

    fn bisect(&mut self, index: Id, first: usize, options: &[Id]) -> Id {
        let half = options.len().div_ceil(2);
        let middle = self.graph.constant((first + half) as f64);
        let below = self.graph.binary(Op::Lt, index, middle);
        let [low, high] = [(first, &options[..half]), (first + half, &options[half..])].map(|side| match side.1 {
            [] => ZERO,
            [only] => *only,
            _ => self.bisect(index, side.0, side.1),
        });
        self.graph.select(below, low, high)
    }

    /// Applies an operation that reads a grid.
    pub(super) fn read(&mut self, op: fn(u32) -> Op, grid: &Arc<Grid>, args: [Id; 3]) -> Id {
        let grid = self.graph.grid(grid);
        self.graph.apply(op(grid), args)
    }

    /// The values in one type that holds them all.
    pub(super) fn unify(&mut self, values: &[Value]) -> Result<(Vec<Id>, Type)> {
        let scalars = values.iter().map(Value::scalar).collect::<Result<Vec<_>>>()?;
        let mut common = scalars[0].ty.clone();
        for Scalar { ty, .. } in &scalars[1..] {
            common = match (&common, ty) {
                (Type::Number(a), Type::Number(b)) => Type::Number(*a.max(b)),
                (Type::Number(_), _) | (_, Type::Number(_)) => {
                    bail!(
                        Model,
                        "{} does not go with {}; a category takes its labels",
                        common.describe(),
                        ty.describe()
                    )
                }
                (Type::Labels(a), Type::Labels(b)) => {
                    Type::Labels(a.iter().chain(b.iter().filter(|label| !a.contains(label))).cloned().collect())
                }
                (Type::Category(a), Type::Category(b)) if b.len() > a.len() => ty.clone(),
                (Type::Labels(_), _) => ty.clone(),
                _ => continue,
            };
        }
        Ok((scalars.iter().map(|scalar| self.convert(scalar, &common)).collect::<Result<_>>()?, common))
    }

    /// The value in the type `to`, if nothing is lost.
    pub fn convert(&mut self, value: &Scalar, to: &Type) -> Result<Id> {
        let advice = match (&value.ty, to) {
            (Type::Number(from), Type::Number(to)) if from <= to => return Ok(value.id),
            (&Type::FLOAT, &Type::INT) => "; round it with floor or ceil",
            (Type::Number(_), &Type::BOOL) => "; write a condition",
            (Type::Number(_), _) => "; give one of its labels",
            _ => "",
        };
        let (Some(from), Some(labels)) = (value.ty.labels(), to.labels()) else {
            bail!(Model, "{} is needed, not {}{advice}", to.describe(), value.ty.describe());
        };
        if from == labels {
            return Ok(value.id);
        }
        let place = |label: &String| match labels.iter().position(|known| known == label) {
            Some(place) => Ok(place as f64),
            None => Err(error!(Model, "{}", unknown("label", label, labels.iter()))),
        };
        let places = Arc::new(Grid::vector(from.iter().map(place).collect::<Result<_>>()?));
        Ok(self.read(Op::Cell, &places, [value.id, ZERO, ZERO]))
    }

    fn sum(&mut self, weight: Id, others: bool, method: Method) -> Result<Id> {
        if self.graph.reads(weight, reads::SUM) {
            bail!(Model, "sums do not nest; move the inner one outside");
        } else if self.graph.reads(weight, reads::DRAW) {
            bail!(Model, "a random draw cannot stand inside a sum");
        }
        Ok(self.graph.unary(Op::Sum { others, method }, weight))
    }

    fn mean(&mut self, weight: Id, among: Id) -> Result<Id> {
        let counted = if among == ONE { weight } else { self.graph.select(among, weight, ZERO) };
        let (sum, count) = (self.sum(counted, false, Method::Auto)?, self.sum(among, false, Method::Auto)?);
        let hull = self.graph.unary(Op::Hull, weight);
        Ok(self.graph.apply(Op::Mean, [sum, count, hull]))
    }
}
