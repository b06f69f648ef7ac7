//! Models: traits and events, checked in full when they are built.

pub(crate) mod check;
#[cfg(feature = "python")]
mod doubts;
pub(crate) mod event;
mod json;
mod memo;
mod summary;

use std::sync::Arc;

use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

use crate::error::{Result, bail, number};
use crate::expr::lower::{Params, Type};
use check::Checked;
use event::Event;

/// The most traits, and the most events, in a model.
const MAX_PARTS: usize = 10_000;
const RESERVED: [&str; 12] =
    ["id", "birth", "death", "cause", "entry", "out", "parent", "age", "time", "start", "stop", "ended_by"];

/// The type of a trait.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Trait {
    /// True or false.
    Bool,
    /// A whole number, smaller in size than 2^53.
    Int,
    /// Any number but NaN.
    Float,
    /// One of these labels.
    Category(Vec<String>),
}

impl Trait {
    /// A category with these labels.
    pub fn category(labels: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self::Category(labels.into_iter().map(Into::into).collect())
    }

    fn ty(&self) -> Type {
        match self {
            Self::Bool => Type::BOOL,
            Self::Int => Type::INT,
            Self::Float => Type::FLOAT,
            Self::Category(labels) => Type::Category(labels.as_slice().into()),
        }
    }
}

/// An immutable model of a population. Cloning is cheap.
///
/// ```
/// use ibmpop::{Event, I, Model, Trait};
///
/// let mortality = I.get("smoker").select(0.02, 0.01);
/// let model = Model::new([("smoker", Trait::Bool)], [Event::death(mortality)], Some(110.0))?;
///
/// let mistake = Model::new([("smoker", Trait::Bool)], [Event::death(I.get("smokes"))], None);
/// assert!(mistake.unwrap_err().to_string().contains("did you mean \"smoker\"?"));
/// # Ok::<(), ibmpop::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Model {
    pub(crate) parts: Arc<Parts>,
    /// The model with its default parameters.
    pub(crate) checked: Arc<Checked>,
}

#[derive(Debug)]
pub(crate) struct Parts {
    pub traits: Vec<(String, Trait)>,
    pub events: Vec<Event>,
    pub age_max: Option<f64>,
}

fn repeated<'a>(names: impl IntoIterator<Item = &'a String>) -> Option<&'a String> {
    let mut seen = FxHashSet::default();
    names.into_iter().find(|&name| !seen.insert(name))
}

impl Parts {
    fn check_names(&self) -> Result<()> {
        if self.traits.len().max(self.events.len()) > MAX_PARTS {
            bail!(Model, "a model may have at most {MAX_PARTS} traits and {MAX_PARTS} events");
        }
        if let Some(name) = repeated(self.traits.iter().map(|(name, _)| name)) {
            bail!(Model, "two traits are named {name:?}");
        }
        for (name, ty) in &self.traits {
            if name.is_empty() || RESERVED.contains(&name.as_str()) {
                bail!(Model, "a trait cannot be named {name:?}; these names are reserved: {}", RESERVED.join(", "));
            }
            match ty {
                Trait::Category(labels) if labels.is_empty() => bail!(Model, "the trait {name:?} has no labels"),
                Trait::Category(labels) => {
                    if let Some(label) = repeated(labels) {
                        bail!(Model, "the trait {name:?} has the label {label:?} twice");
                    }
                }
                _ => {}
            }
        }
        if let Some(name) = repeated(self.events.iter().map(|event| &event.0.name)) {
            bail!(Model, "two events are named {name:?}; give each its own name=");
        }
        if let Some(event) = self.events.iter().find(|event| matches!(event.0.name.as_str(), "" | "age_max")) {
            bail!(Model, "an event cannot be named {:?}", event.0.name);
        }
        match self.age_max {
            Some(age) if !(age > 0.0) => bail!(Model, "age_max must be above 0, not {}", number(age)),
            _ => Ok(()),
        }
    }
}

impl Model {
    /// Checks and builds a model. Whoever reaches `age_max` dies at exactly that age.
    pub fn new<'a>(
        traits: impl IntoIterator<Item = (&'a str, Trait)>,
        events: impl IntoIterator<Item = Event>,
        age_max: Option<f64>,
    ) -> Result<Self> {
        let traits = traits.into_iter().map(|(name, ty)| (name.into(), ty)).collect();
        let parts = Parts {
            traits,
            events: events.into_iter().collect(),
            age_max: age_max.filter(|&age| age != f64::INFINITY),
        };
        parts.check_names()?;
        let checked = Checked::new(&parts, &Params::new(), &[], None)?;
        crate::engine::vet(&checked)?;
        Ok(Self { parts: Arc::new(parts), checked: Arc::new(checked) })
    }
}
