//! Expressions. Python names a node by the JSON of its kind, so each kind needs no binding of its own.

use std::sync::Arc;

use numpy::{IntoPyArray, PyArray1, PyReadonlyArrayDyn, PyUntypedArrayMethods};
use pyo3::prelude::*;

use crate::expr::build::{I, curve};
use crate::expr::graph::{TRAITS, Var};
use crate::expr::json::{self, Reader, Real, Writer};
use crate::expr::lower::{Lowerer, Params, Type};
use crate::expr::tape::Evaluator;
use crate::expr::tree::{Expr, Kind};
use crate::population::Column;

#[pyclass(name = "Expr", module = "ibmpop._core", frozen, from_py_object)]
#[derive(Clone)]
pub struct PyExpr(pub Expr);

/// The table behind a table or a parameter.
fn table_of(expr: &Expr) -> Option<&Arc<crate::expr::table::Table>> {
    match expr.kind() {
        Kind::Table(table) => Some(table),
        Kind::Param(_) => table_of(&expr.args()[0]),
        _ => None,
    }
}

/// `call` on each row of `columns`, which it reads as the traits `"0"`, `"1"` and so on.
fn tabulate(call: &Expr, columns: &[Column]) -> crate::Result<Vec<f64>> {
    let ty = |column: &Column| match column {
        Column::Bool(_) => Type::BOOL,
        Column::Int(_) => Type::INT,
        Column::Float(_) => Type::FLOAT,
        Column::Category { labels, .. } => Type::Category(labels.clone()),
    };
    let traits: Vec<_> = columns.iter().enumerate().map(|(k, column)| (k.to_string(), ty(column))).collect();
    let params = Params::new();
    let mut lowerer = Lowerer::new(&traits, &params)?;
    let (root, _) = lowerer.number(call)?;
    let mut evaluator = Evaluator::new(&lowerer.graph, &[root]);
    let at =
        |row| evaluator.at(|var| if let Var::Field(_, k) = var { columns[k as usize - TRAITS].get(row) } else { 0.0 });
    Ok((0..columns.iter().map(Column::len).min().unwrap_or(0)).map(at).collect())
}

#[pymethods]
impl PyExpr {
    #[new]
    fn new(kind: &str, args: Vec<PyExpr>) -> PyResult<Self> {
        let expr = Expr::checked(json::parse(kind)?, args.into_iter().map(|arg| arg.0).collect())?;
        if let (Kind::Lookup(axes), Some(table)) = (expr.kind(), expr.args().first().and_then(table_of)) {
            table.check_axes(axes)?;
        } else if matches!(expr.kind(), Kind::Weibull { .. }) && Self(expr.clone()).is_fixed(false) {
            tabulate(&expr.call(0.0), &[])?;
        }
        Ok(Self(expr))
    }

    #[staticmethod]
    fn array(values: PyReadonlyArrayDyn<f64>, of: &str) -> PyResult<Self> {
        let (shape, values) = (values.shape().to_vec(), values.as_array().iter().copied().map(Real).collect());
        Ok(Self(Expr::checked(Kind::Array { shape, values, of: json::parse(of)? }, Vec::new())?))
    }

    #[staticmethod]
    fn table(columns: Vec<(String, super::columns::Given)>, value: &str, fill: Option<f64>) -> PyResult<Self> {
        let (names, columns): (Vec<String>, Vec<Column>) =
            columns.into_iter().map(|(name, cells)| (name, cells.into())).unzip();
        Ok(Self(curve::table(names.iter().map(String::as_str).zip(columns), value, fill)?))
    }

    #[staticmethod]
    fn from_json(text: &str) -> PyResult<Self> {
        let nodes: Vec<_> = json::parse(text)?;
        let root = nodes.len().wrapping_sub(1);
        Ok(Self(Reader::new(nodes)?.get(root)?))
    }

    fn to_json(&self) -> PyResult<String> {
        let mut writer = Writer::default();
        writer.add(&self.0)?;
        Ok(json::print(&writer.nodes)?)
    }

    /// The JSON of this node's kind alone, but for the cells of a table.
    fn kind(&self) -> PyResult<String> {
        Ok(if let Kind::Table(_) = self.0.kind() { "\"table\"".into() } else { json::print(self.0.kind())? })
    }

    /// Whether it reads no individual, time or draw; parameters count as their defaults if `params` is set.
    #[pyo3(signature = (params = false))]
    fn is_fixed(&self, params: bool) -> bool {
        let varies = |kind: &Kind| match kind {
            Kind::Time | Kind::I(_) | Kind::J(_) | Kind::Draw(_) | Kind::Choice => true,
            Kind::Sum { .. } | Kind::Count { .. } | Kind::Mean => true,
            Kind::Param(_) => !params,
            _ => false,
        };
        let mut fixed = true;
        let walked = self.0.fold(&mut Default::default(), |node, _| {
            fixed &= !varies(node.kind());
            Ok(())
        });
        fixed && walked.is_ok()
    }

    /// A fixed curve's values on one or two columns, or a table's with a column for each of `axes`.
    fn tabulate<'py>(
        &self,
        py: Python<'py>,
        columns: Vec<super::columns::Given>,
        axes: Vec<String>,
    ) -> PyResult<Bound<'py, PyArray1<f64>>> {
        let args = [self.0.clone()].into_iter().chain((0..columns.len()).map(|k| I.get(&k.to_string()))).collect();
        let call = Expr::checked(if axes.is_empty() { Kind::Call } else { Kind::Lookup(axes) }, args)?;
        Ok(tabulate(&call, &columns.into_iter().map(Column::from).collect::<Vec<_>>())?.into_pyarray(py))
    }

    fn __str__(&self) -> String {
        self.0.to_string()
    }
}
