//! Random draws.

use std::sync::Arc;

use super::{Lowerer, Scalar, Type, Value};
use crate::error::{Result, bail};
use crate::expr::graph::{Id, ONE, ZERO};
use crate::expr::grid::Grid;
use crate::expr::op::Op;
use crate::expr::tree::Number;
use crate::random::Law;

impl Lowerer<'_> {
    pub(super) fn draw(&mut self, law: Law, args: &[Value]) -> Result<Scalar> {
        let (a, b) = (args[0].number()?, args.get(1).map_or(Ok((ZERO, Number::Int)), Value::number)?);
        if law == Law::Binomial && a.1 == Number::Float || law == Law::Integers && a.1.max(b.1) == Number::Float {
            bail!(Model, "an int is needed, not a float; round it with floor or ceil");
        }
        let ty = match law {
            Law::Bernoulli => Type::BOOL,
            Law::Poisson | Law::Binomial | Law::Integers => Type::INT,
            _ => Type::FLOAT,
        };
        Ok(Scalar { id: self.fresh(law, a.0, b.0), ty })
    }

    fn fresh(&mut self, law: Law, a: Id, b: Id) -> Id {
        self.draws += 1;
        let key = self.graph.var(self.key);
        self.graph.apply(Op::Draw(law, self.draws), [a, b, key])
    }

    pub(super) fn choice(&mut self, weights: &Value, values: Option<&Value>) -> Result<Scalar> {
        let length = |value: &Value| match value {
            Value::Vector { grid, row, .. } => Ok(grid.shape[usize::from(row.is_some())]),
            Value::List(items) => Ok(items.len()),
            other => bail!(Model, "choice takes a list, a vector or a matrix row, not {}", other.describe()),
        };
        let count = length(weights)?;
        let id = match weights {
            Value::Vector { grid, row, .. } => {
                let sums = Arc::new(Grid::cumulative(count, &grid.values));
                let level = self.fresh(Law::Uniform, ZERO, ONE);
                self.read(Op::Choice, &sums, [row.unwrap_or(ZERO), level, ZERO])
            }
            Value::List(items) if matches!(&items[0], Value::Scalar(Scalar { ty: Type::Labels(_), .. })) => {
                bail!(Model, "choice takes the weights first, as in choice([0.8, 0.2], [\"a\", \"b\"])")
            }
            Value::List(items) => {
                self.weighted(&items.iter().map(|item| item.number().map(|(id, _)| id)).collect::<Result<Vec<_>>>()?)
            }
            _ => ZERO,
        };
        let index = Scalar { id, ty: Type::INT };
        match values {
            None => Ok(index),
            Some(values) if length(values)? == count => self.index(values, &index)?.scalar().cloned(),
            Some(values) => bail!(Model, "choice has {count} weights but {} values", length(values)?),
        }
    }

    /// An index drawn by weights that are expressions: each in turn, against the sum of it and the rest.
    fn weighted(&mut self, weights: &[Id]) -> Id {
        let invalid = self.graph.binary(Op::Div, ZERO, ZERO);
        let (mut index, mut rest, mut checks) = (invalid, ZERO, Vec::new());
        for (k, &weight) in weights.iter().enumerate().rev() {
            rest = self.graph.join(Op::Add, [weight, rest]);
            let share = self.graph.binary(Op::Div, weight, rest);
            let (taken, here) = (self.fresh(Law::Bernoulli, share, ZERO), self.graph.constant(k as f64));
            index = self.graph.select(taken, here, index);
            checks.push(self.graph.binary(Op::Le, ZERO, weight));
        }
        let valid = self.graph.join(Op::And, checks);
        self.graph.select(valid, index, invalid)
    }
}
