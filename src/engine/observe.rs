//! The series of a run: sums over the living at chosen times, and the expressions of those sums.

use std::sync::Arc;

use super::fault;
use crate::error::{Error, Result, bail, error, number};
use crate::expr::explain::{Cause, Sources, explain};
use crate::expr::graph::{Graph, Id, Node, Var, reads};
use crate::expr::lower::{Lowerer, Params, Type};
use crate::expr::op::Op;
use crate::expr::tape::Evaluator;
use crate::expr::tree::Expr;
use crate::math::MAX_INT;
use crate::model::check::Checked;
use crate::population::Column;
use crate::population::views::Frame;

/// What is observed, and when.
pub struct Watch {
    pub graph: Graph,
    pub sources: Sources,
    pub columns: Vec<(String, Id, Type)>,
    /// Each sum, and its weight.
    pub sums: Vec<(Id, Id)>,
    pub times: Vec<f64>,
    pub defaults: Params,
    pub age_max: f64,
}

impl Watch {
    pub fn new(model: &Checked, observe: &[(String, Expr)], params: &Params, times: Vec<f64>) -> Result<Self> {
        let none = Params::new();
        let mut lowerer = Lowerer::new(&model.traits, if observe.is_empty() { &none } else { params })?;
        let mut columns: Vec<(String, Id, Type)> = Vec::new();
        for (name, expr) in observe {
            if name == "time" || columns.iter().any(|column| column.0 == *name) {
                bail!(Model, "observe cannot have a second column named {name:?}");
            }
            let scalar = lowerer.scalar(expr).map_err(|error| error.within(format_args!("observe {name:?}")))?;
            lowerer.confine(expr, scalar.id, reads::TIME | reads::SUM, &format!("observe {name:?}:"))?;
            columns.push((name.clone(), scalar.id, scalar.ty));
        }
        let Lowerer { graph, sources, defaults, .. } = lowerer;
        let nodes = graph.order(&columns.iter().map(|column| column.1).collect::<Vec<_>>(), |id| graph.is_sum(id));
        let sums = nodes.into_iter().filter_map(|id| match graph.node(id) {
            Node::Apply(Op::Sum { .. }, [weight, ..]) => Some((id, weight)),
            _ => None,
        });
        Ok(Self { sums: sums.collect(), graph, sources, columns, times, defaults, age_max: model.age_max })
    }

    /// The nodes of all columns.
    pub fn roots(&self) -> Vec<Id> {
        self.columns.iter().map(|column| column.1).collect()
    }

    /// The error of a sum whose term is not finite for the individual `id`.
    #[cold]
    pub fn bad_term(&self, sum: usize, id: i64, time: f64, scene: fault::Scene) -> Error {
        let weight = self.sums[sum].1;
        let nan = crate::expr::explain::evaluate(&self.graph, &[weight], scene)[&weight].is_nan();
        let cause =
            if nan { fault::cause(&self.graph, &self.sources, weight, scene) } else { "a term is infinite".into() };
        error!(Simulation, "observe, for the individual with id {id} at time {}: {cause}", number(time))
    }
}

/// One thread's means of observing.
#[derive(Clone)]
pub struct Observer {
    pub watch: Arc<Watch>,
    columns: Evaluator,
}

impl Observer {
    pub fn new(watch: Watch) -> Self {
        Self { columns: Evaluator::new(&watch.graph, &watch.roots()), watch: Arc::new(watch) }
    }

    /// The series at `times`, from the sums at each. A mean over nobody is NaN.
    pub fn series(&mut self, times: Vec<f64>, sums: &[f64]) -> Result<Frame> {
        let watch = &*self.watch;
        let mut values = vec![Vec::with_capacity(times.len()); watch.columns.len()];
        for (row, &time) in times.iter().enumerate() {
            let sums = &sums[row * watch.sums.len()..];
            let mut input = |var| match var {
                Var::Sum(id) => watch.sums.iter().position(|sum| sum.0 == id).map_or(0.0, |sum| sums[sum]),
                _ => time,
            };
            self.columns.run(input);
            for (k, (name, root, ty)) in watch.columns.iter().enumerate() {
                let value = self.columns.value(k);
                let fault = match value.is_nan().then(|| explain(&watch.graph, &watch.sources, *root, &mut input)) {
                    Some(Cause::Fault(text)) => text,
                    None if *ty == Type::INT && value.abs() > MAX_INT => {
                        "it overflows; ints must be smaller than 2**53".into()
                    }
                    _ => String::new(),
                };
                if !fault.is_empty() {
                    bail!(Simulation, "observe {name:?} at time {}: {fault}", number(time));
                }
                values[k].push(value);
            }
        }
        Ok(watch.columns.iter().zip(values).fold(
            Frame::default().with("time", times),
            |frame, ((name, _, ty), values)| {
                // Bools and ints have no null, so a column of them that needs one is of floats.
                let null = if ty.labels().is_some() { f64::from(u32::MAX) } else { f64::NAN };
                let floats = null.is_nan() && values.iter().any(|x| x.is_nan());
                let mut column = Column::empty(if floats { &Type::FLOAT } else { ty });
                values.into_iter().for_each(|value| column.push(if value.is_nan() { null } else { value }));
                frame.with(name, column)
            },
        ))
    }
}
