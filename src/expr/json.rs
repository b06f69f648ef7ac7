//! Expressions as JSON: a flat list of nodes, each naming earlier ones as its arguments.
//!
//! The list keeps shared nodes shared, so one draw stays one draw, and needs no nesting however
//! deep the formula is.

use rustc_hash::FxHashMap;
use serde::de::{self, Deserializer, Visitor};
use serde::{Deserialize, Serialize, Serializer};

use super::tree::{Expr, Kind, MAX_NODES};
use crate::error::{Result, bail, error};

/// A float that survives JSON: the infinite ones and NaN are the strings `inf`, `-inf` and `nan`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Real(pub f64);

impl Real {
    pub fn wrap(values: &[f64]) -> Vec<Real> {
        values.iter().copied().map(Real).collect()
    }

    pub fn unwrap(values: &[Real]) -> Vec<f64> {
        values.iter().map(|x| x.0).collect()
    }
}

impl Serialize for Real {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        if self.0.is_finite() {
            serializer.serialize_f64(self.0)
        } else {
            serializer.serialize_str(&self.0.to_string().to_lowercase())
        }
    }
}

impl<'de> Deserialize<'de> for Real {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        struct Reader;
        impl Visitor<'_> for Reader {
            type Value = Real;

            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("a number, \"inf\", \"-inf\" or \"nan\"")
            }
            fn visit_f64<E>(self, x: f64) -> std::result::Result<Real, E> {
                Ok(Real(x))
            }
            fn visit_i64<E>(self, x: i64) -> std::result::Result<Real, E> {
                Ok(Real(x as f64))
            }
            fn visit_u64<E>(self, x: u64) -> std::result::Result<Real, E> {
                Ok(Real(x as f64))
            }
            fn visit_str<E: de::Error>(self, text: &str) -> std::result::Result<Real, E> {
                match text {
                    "inf" => Ok(Real(f64::INFINITY)),
                    "-inf" => Ok(Real(f64::NEG_INFINITY)),
                    "nan" => Ok(Real(f64::NAN)),
                    _ => Err(E::invalid_value(de::Unexpected::Str(text), &self)),
                }
            }
        }
        deserializer.deserialize_any(Reader)
    }
}

/// One node of the list.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Stored {
    op: Kind,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    args: Vec<usize>,
}

/// Collects the nodes of several expressions, which must outlive it.
#[derive(Default)]
pub struct Writer {
    pub nodes: Vec<Stored>,
    places: FxHashMap<usize, usize>,
}

impl Writer {
    /// Adds an expression and returns the place of its root.
    pub fn add(&mut self, expr: &Expr) -> Result<usize> {
        expr.fold(&mut self.places, |node, places| {
            let args = node.args().iter().map(|arg| places[&arg.identity()]).collect();
            self.nodes.push(Stored { op: node.kind().clone(), args });
            Ok(self.nodes.len() - 1)
        })?;
        Ok(self.places[&expr.identity()])
    }
}

/// The expressions of a list, by place.
pub struct Reader(Vec<Expr>);

impl Reader {
    pub fn new(nodes: Vec<Stored>) -> Result<Self> {
        if nodes.len() > MAX_NODES {
            bail!(Model, "the JSON has {} nodes; the limit is {MAX_NODES}", nodes.len());
        }
        let mut read = Self(Vec::with_capacity(nodes.len()));
        for Stored { op, args } in nodes {
            let expr =
                args.into_iter().map(|arg| read.get(arg)).collect::<Result<_>>().and_then(|a| Expr::checked(op, a));
            read.0.push(expr.map_err(|error| error.within(format_args!("node {}", read.0.len())))?);
        }
        Ok(read)
    }

    pub fn get(&self, place: usize) -> Result<Expr> {
        self.0.get(place).cloned().ok_or_else(|| error!(Model, "the JSON refers to node {place} before it is defined"))
    }
}

/// Parses JSON; serde_json refuses nesting deeper than 128.
pub fn parse<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T> {
    serde_json::from_str(text).map_err(|cause| {
        let cause: String = cause.to_string().chars().take(400).collect();
        error!(Model, "the JSON is not that of a model: {cause}")
    })
}

/// Writes JSON.
pub fn print(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(|cause| error!(Model, "the model cannot be written as JSON: {cause}"))
}

#[cfg(feature = "python")]
impl From<Vec<Expr>> for Reader {
    fn from(exprs: Vec<Expr>) -> Self {
        Self(exprs)
    }
}
