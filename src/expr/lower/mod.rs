//! From a tree to a graph: names are resolved, types checked, and curves and tables expanded.

mod curves;
mod draws;
mod scalars;

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::explain::{Source, Sources};
use super::graph::{BIRTH, ENTRY, Graph, ID, Id, TRAITS, Var, Who, reads};
use super::grid::Grid;
use super::json::{self, Real};
use super::table::Table;
use super::tree::{Expr, Kind, MAX_NODES, Number};
use crate::error::{Result, bail, error, number, unknown};
use curves::Curve;

/// Parameters by name.
pub type Params = BTreeMap<String, Expr>;

/// The type of a trait, or of any single value.
#[derive(Clone, Debug, PartialEq)]
pub enum Type {
    Number(Number),
    /// A trait's labels.
    Category(Arc<[String]>),
    /// Labels written in a formula, not yet tied to a trait.
    Labels(Arc<[String]>),
}

impl Type {
    pub const BOOL: Self = Self::Number(Number::Bool);
    pub const INT: Self = Self::Number(Number::Int);
    pub const FLOAT: Self = Self::Number(Number::Float);

    pub fn labels(&self) -> Option<&Arc<[String]>> {
        if let Type::Category(labels) | Type::Labels(labels) = self { Some(labels) } else { None }
    }

    pub fn describe(&self) -> &'static str {
        match self {
            Type::Number(Number::Bool) => "a bool",
            Type::Number(Number::Int) => "an int",
            Type::Number(Number::Float) => "a float",
            Type::Category(_) => "a category",
            Type::Labels(_) => "a label",
        }
    }

    /// A value of this type, as a message shows it.
    pub fn show(&self, value: f64) -> String {
        match (self, self.labels().and_then(|labels| labels.get(value as usize))) {
            _ if value.is_nan() => "NaN".into(),
            (_, Some(label)) => format!("{label:?}"),
            (&Type::BOOL, _) => if value == 0.0 { "False" } else { "True" }.into(),
            _ => number(value),
        }
    }
}

/// A single value in the graph.
#[derive(Clone, Debug)]
pub struct Scalar {
    pub id: Id,
    pub ty: Type,
}

#[derive(Clone)]
enum Value {
    Scalar(Scalar),
    /// A vector, or one `row` of a matrix.
    Vector {
        grid: Arc<Grid>,
        of: Number,
        row: Option<Id>,
    },
    Matrix {
        grid: Arc<Grid>,
        of: Number,
    },
    List(Rc<[Value]>),
    Curve(Rc<Curve>),
    Table(Arc<Table>),
}

impl Value {
    fn describe(&self) -> &'static str {
        match self {
            Value::Scalar(scalar) => scalar.ty.describe(),
            Value::Vector { .. } => "a vector",
            Value::Matrix { .. } => "a matrix",
            Value::List(_) => "a list of curves",
            Value::Curve(_) => "a curve",
            Value::Table(_) => "a Table",
        }
    }

    fn scalar(&self) -> Result<&Scalar> {
        let advice = match self {
            Value::Scalar(scalar) => return Ok(scalar),
            Value::Curve(_) => "call it, as in curve(I.age)",
            Value::Table(_) => "call it by keyword, as in table(age=I.age)",
            _ => "index it",
        };
        bail!(Model, "{} stands where a single value is needed; {advice}", self.describe())
    }

    fn number(&self) -> Result<(Id, Number)> {
        match self.scalar()? {
            Scalar { id, ty: Type::Number(of) } => Ok((*id, *of)),
            Scalar { ty, .. } => bail!(Model, "{} is no number; compare it, or use it in match", ty.describe()),
        }
    }

    fn condition(&self) -> Result<Id> {
        match self.scalar()? {
            Scalar { id, ty: Type::BOOL } => Ok(*id),
            Scalar { ty, .. } => bail!(
                Model,
                "a condition is needed, not {}; put each comparison in brackets, as in (I.age > 15) & (I.age < 50)",
                ty.describe()
            ),
        }
    }
}

/// Lowers the expressions of one model into one graph. They must all outlive it.
pub struct Lowerer<'a> {
    pub graph: Graph,
    pub sources: Sources,
    /// The parameters met so far, with their defaults.
    pub defaults: Params,
    /// The key that new draws use.
    pub key: Var,
    traits: &'a [(String, Type)],
    given: FxHashMap<&'a str, Value>,
    /// Each node lowered so far, and whether it holds a draw.
    seen: FxHashMap<usize, (Value, bool)>,
    drawn: Vec<usize>,
    draws: u32,
    expansions: usize,
}

impl<'a> Lowerer<'a> {
    pub fn new(traits: &'a [(String, Type)], given: &'a Params) -> Result<Self> {
        let values = |ty: &Type| match *ty {
            Type::BOOL => Some(2),
            Type::INT => Some(usize::MAX),
            _ => ty.labels().map(|labels| labels.len()),
        };
        // An id is an int, but no two individuals share one.
        let fields = [None; TRAITS].into_iter().chain(traits.iter().map(|(_, ty)| values(ty))).collect();
        let (sources, defaults, none, seen, drawn) = Default::default();
        let (graph, key) = (Graph::new(fields), Var::EventKey);
        let mut lowerer =
            Self { graph, sources, defaults, key, traits, given: none, seen, drawn, draws: 0, expansions: 0 };
        let values = given.iter().map(|(name, value)| {
            Ok((name.as_str(), lowerer.value(value).map_err(|error| error.within(format_args!("parameter {name:?}")))?))
        });
        lowerer.given = values.collect::<Result<_>>()?;
        lowerer.seen.clear();
        lowerer.defaults.clear();
        Ok(lowerer)
    }

    /// Starts on another event, whose draws are numbered afresh.
    pub fn next_event(&mut self) {
        self.drawn.drain(..).for_each(|node| drop(self.seen.remove(&node)));
        (self.draws, self.key) = (0, Var::EventKey);
    }

    pub fn scalar(&mut self, expr: &Expr) -> Result<Scalar> {
        self.value(expr)?.scalar().cloned().map_err(|error| error.within(expr.quoted()))
    }

    pub fn number(&mut self, expr: &Expr) -> Result<(Id, Number)> {
        self.value(expr)?.number().map_err(|error| error.within(expr.quoted()))
    }

    pub fn condition(&mut self, expr: &Expr) -> Result<Id> {
        self.value(expr)?.condition().map_err(|error| error.within(expr.quoted()))
    }

    fn value(&mut self, root: &Expr) -> Result<Value> {
        let mut seen = std::mem::take(&mut self.seen);
        root.fold(&mut seen, |expr, seen| {
            let (args, drawn): (Vec<Value>, Vec<bool>) =
                expr.args().iter().map(|arg| seen[&arg.identity()].clone()).unzip();
            expr.check()?;
            let value = self.lower(expr, &args).map_err(|error| error.within(format_args!("in {}", expr.quoted())))?;
            if self.graph.len() > MAX_NODES {
                bail!(Model, "the model is too large: the limit is {MAX_NODES} nodes, with curves expanded");
            }
            if let Value::Scalar(scalar) = &value {
                let args = expr.args().iter().zip(&args).filter_map(|(arg, value)| match value {
                    Value::Scalar(scalar) => Some((arg.clone(), scalar.clone())),
                    _ => None,
                });
                self.sources.entry(scalar.id).or_insert_with(|| Source { expr: expr.clone(), args: args.collect() });
            }
            let drawn = drawn.contains(&true) || matches!(expr.kind(), Kind::Draw(_) | Kind::Choice);
            if drawn {
                self.drawn.push(expr.identity());
            }
            Ok((value, drawn))
        })?;
        self.seen = seen;
        Ok(self.seen[&root.identity()].0.clone())
    }

    fn lower(&mut self, expr: &Expr, args: &[Value]) -> Result<Value> {
        let mut constant = |value: f64, ty: Type| Scalar { id: self.graph.constant(value), ty };
        Ok(Value::Scalar(match expr.kind() {
            Kind::Bool(value) => constant(f64::from(u8::from(*value)), Type::BOOL),
            Kind::Int(value) => constant(*value as f64, Type::INT),
            Kind::Float(value) => constant(value.0, Type::FLOAT),
            Kind::Label(label) => constant(0.0, Type::Labels([label.clone()].into())),
            Kind::Time => Scalar { id: self.graph.var(Var::Time), ty: Type::FLOAT },
            Kind::I(name) => self.field(Who::I, name)?,
            Kind::J(name) => self.field(Who::J, name)?,
            Kind::Param(name) => return self.param(name, &expr.args()[0], &args[0]),
            Kind::Array { shape, values, of } => {
                let grid = Arc::new(Grid::new([shape[0], values.len() / shape[0], 1], Real::unwrap(values)));
                let of = *of;
                return Ok(if shape.len() == 1 {
                    Value::Vector { grid, of, row: None }
                } else {
                    Value::Matrix { grid, of }
                });
            }
            Kind::List if args.iter().any(|arg| matches!(arg, Value::List(_))) => bail!(Model, "lists do not nest"),
            Kind::List => return Ok(Value::List(args.into())),
            Kind::Table(table) => return Ok(Value::Table(table.clone())),
            Kind::Step { .. } | Kind::Linear { .. } | Kind::Gompertz | Kind::Weibull { .. } => {
                return self.curve(expr.kind(), args);
            }
            Kind::PiecewiseX(_) | Kind::PiecewiseXy(_) => return self.curve(expr.kind(), args),
            Kind::Index => return self.index(&args[0], args[1].scalar()?),
            Kind::Call => self.call(&args[0], &args[1..])?,
            Kind::Lookup(axes) => self.lookup(&args[0], axes, &args[1..])?,
            Kind::Draw(law) => self.draw(*law, args)?,
            Kind::Choice => self.choice(&args[0], args.get(1))?,
            kind => self.operation(kind, args)?,
        }))
    }

    /// The position of a trait among the traits.
    pub fn find_trait(&self, name: &str, others: &[&'static str]) -> Result<usize> {
        let valid = self.traits.iter().map(|(name, _)| name.as_str()).chain(others.iter().copied());
        let found = self.traits.iter().position(|(known, _)| known == name);
        let advice = match name {
            "t" | "time" => "the time is t, which belongs to no individual",
            "age" | "birth" => "an age cannot be set; to restart a clock, store t in a float trait",
            "death" | "cause" | "entry" | "out" | "parent" | "id" => "that column of a result is no trait",
            _ => "declare it in traits= if it is new",
        };
        found.ok_or_else(|| error!(Model, "{}; {advice}", unknown("trait", name, valid)))
    }

    fn field(&mut self, who: Who, name: &str) -> Result<Scalar> {
        let (field, ty) = match name {
            "age" => return Ok(Scalar { id: self.graph.var(Var::Age(who)), ty: Type::FLOAT }),
            "birth" => (BIRTH, Type::FLOAT),
            "entry" => (ENTRY, Type::FLOAT),
            "id" => (ID, Type::INT),
            _ => {
                let k = self.find_trait(name, &["age", "birth", "entry", "id"])?;
                (TRAITS + k, self.traits[k].1.clone())
            }
        };
        Ok(Scalar { id: self.graph.field(who, field), ty })
    }

    fn param(&mut self, name: &str, default: &Expr, usual: &Value) -> Result<Value> {
        let known = self.defaults.entry(name.into()).or_insert_with(|| default.clone());
        let text = |expr: &Expr| {
            let mut writer = json::Writer::default();
            writer.add(expr).and_then(|_| json::print(&writer.nodes))
        };
        if known.identity() != default.identity() && text(known)? != text(default)? {
            bail!(Model, "the parameter {name:?} has two defaults, {} and {}", known.quoted(), default.quoted());
        }
        let mut value = self.given.get(name).unwrap_or(usual).clone();
        let (wanted, got) = (usual.describe(), value.describe());
        let fits = match (usual, &mut value) {
            (
                Value::Scalar(Scalar { ty: Type::Number(usual), .. }),
                Value::Scalar(Scalar { ty: Type::Number(of), id }),
            ) => {
                if self.graph.reads(*id, !0) {
                    bail!(Model, "the parameter {name:?} must be a constant");
                } else if self.graph.value(*id).is_some_and(f64::is_nan) {
                    bail!(Model, "the parameter {name:?} is NaN");
                }
                let fits = (*usual == Number::Bool) == (*of == Number::Bool);
                *of = (*usual).max(*of);
                fits
            }
            (Value::Scalar(Scalar { ty: Type::Labels(_) | Type::Category(_), .. }), _) => {
                bail!(Model, "the parameter {name:?} must be a number, bool, array, curve or Table, not a label")
            }
            (Value::Vector { of: usual, .. }, Value::Vector { of, .. })
            | (Value::Matrix { of: usual, .. }, Value::Matrix { of, .. }) => {
                *of = (*usual).max(*of);
                true
            }
            _ => wanted == got,
        };
        if !fits {
            bail!(Model, "the parameter {name:?} is {wanted}, so it cannot be {got}");
        }
        Ok(value)
    }

    /// Refuses `id` if it reads what `allowed` lacks. `place` says where the expression stands.
    pub fn confine(&self, expr: &Expr, id: Id, allowed: u16, place: &str) -> Result<Id> {
        let reasons = [
            (reads::J, "J, which exists only inside a sum, in partner=, and in the effects of an event with a partner"),
            (reads::DRAW, "a random draw, which is allowed only in effects and in the where= of an at= event"),
            (reads::I_FIELD, "I, but there is no individual here; inside a sum, use J"),
            (reads::SUM, "a sum, which is not allowed here"),
            (reads::TIME, "t, which is not allowed here"),
            (reads::I_AGE, "I.age, which is not allowed here"),
        ];
        match reasons.iter().find(|(flags, _)| self.graph.reads(id, flags & !allowed)) {
            Some((_, reason)) => bail!(Model, "{place} {} reads {reason}", expr.quoted()),
            None => Ok(id),
        }
    }
}
