//! Events as they are written, before any check.

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::expr::build::Individual;
use crate::expr::json::Real;
use crate::expr::tree::Expr;

/// The constructor that made an event.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EventKind {
    Birth,
    Death,
    Exit,
    Swap,
    Entry,
    Custom,
}

/// When an event happens. `E` is an expression, or its place in a list or a graph.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum When<E> {
    Rate(E),
    TotalRate(E),
    At(E),
}

impl<E> When<E> {
    /// The rate or the time.
    pub fn root(self) -> E {
        let (Self::Rate(root) | Self::TotalRate(root) | Self::At(root)) = self;
        root
    }
}

/// One part of an event's effect.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Action<E> {
    Update { partner: bool, set: Vec<(String, E)> },
    Remove { partner: bool },
    Spawn { traits: Vec<(String, E)>, count: E, age: E },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Definition<E> {
    pub kind: EventKind,
    pub name: String,
    pub timing: When<E>,
    #[serde(rename = "where")]
    pub condition: Option<E>,
    pub partner: Option<E>,
    pub bound: Option<Real>,
    pub actions: Vec<Action<E>>,
}

impl<E> Definition<E> {
    /// The same event with each expression replaced.
    pub fn map<F>(&self, mut f: impl FnMut(&E) -> Result<F>) -> Result<Definition<F>> {
        let timing = match &self.timing {
            When::Rate(rate) => When::Rate(f(rate)?),
            When::TotalRate(rate) => When::TotalRate(f(rate)?),
            When::At(time) => When::At(f(time)?),
        };
        let condition = self.condition.as_ref().map(&mut f).transpose()?;
        let partner = self.partner.as_ref().map(&mut f).transpose()?;
        let actions = self.actions.iter().map(|action| {
            let mut pairs = |pairs: &[(String, E)]| -> Result<Vec<_>> {
                pairs.iter().map(|(name, value)| Ok((name.clone(), f(value)?))).collect()
            };
            Ok(match action {
                Action::Update { partner, set } => Action::Update { partner: *partner, set: pairs(set)? },
                Action::Remove { partner } => Action::Remove { partner: *partner },
                Action::Spawn { traits, count, age } => {
                    Action::Spawn { traits: pairs(traits)?, count: f(count)?, age: f(age)? }
                }
            })
        });
        let (kind, name, bound, actions) = (self.kind, self.name.clone(), self.bound, actions.collect::<Result<_>>()?);
        Ok(Definition { kind, name, timing, condition, partner, bound, actions })
    }
}

/// When an event happens. An expression converts into an intensity per individual.
#[derive(Clone, Debug)]
pub struct Timing(When<Expr>);

impl Timing {
    /// An intensity in the whole population. The individual is drawn uniformly among those eligible.
    pub fn total_rate(rate: impl Into<Expr>) -> Self {
        Self(When::TotalRate(rate.into()))
    }

    /// A time, from the individual's fields and from parameters.
    pub fn at(time: impl Into<Expr>) -> Self {
        Self(When::At(time.into()))
    }
}

impl<T: Into<Expr>> From<T> for Timing {
    fn from(rate: T) -> Self {
        Self(When::Rate(rate.into()))
    }
}

/// Something that happens to individuals. Every expression of its effect reads the state just before.
///
/// ```
/// use ibmpop::{Event, I, Timing, draw};
///
/// let birth = Event::birth(0.05).only_if(!I.get("male")).child("male", draw::bernoulli(0.51));
/// let retirement = Event::exit(Timing::at(I.birth() + 65)).named("retirement");
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Event(pub(crate) Definition<Expr>);

impl Event {
    fn new(kind: EventKind, timing: impl Into<Timing>) -> Self {
        let (name, timing) = (format!("{kind:?}").to_lowercase(), timing.into().0);
        Self(Definition { kind, name, timing, condition: None, partner: None, bound: None, actions: Vec::new() })
    }

    /// One newborn, a copy of its parent but for what [`Event::child`] sets.
    pub fn birth(timing: impl Into<Timing>) -> Self {
        Self::new(EventKind::Birth, timing).count(1)
    }

    /// The individual dies.
    pub fn death(timing: impl Into<Timing>) -> Self {
        Self::new(EventKind::Death, timing).remove(crate::I)
    }

    /// The individual leaves alive.
    pub fn exit(timing: impl Into<Timing>) -> Self {
        Self::new(EventKind::Exit, timing).remove(crate::I)
    }

    /// The individual's traits change, as [`Event::set`] says.
    pub fn swap(timing: impl Into<Timing>) -> Self {
        Self::new(EventKind::Swap, timing)
    }

    /// A newcomer from outside, at a total rate or at a time. [`Event::child`] must give every trait.
    pub fn entry(timing: Timing) -> Self {
        Self::new(EventKind::Entry, timing).count(1)
    }

    /// An event with no effect until one is added.
    pub fn custom(timing: impl Into<Timing>) -> Self {
        Self::new(EventKind::Custom, timing)
    }

    /// Names the event; by default it has its constructor's name. Names are unique in a model.
    pub fn named(mut self, name: &str) -> Self {
        self.0.name = name.into();
        self
    }

    /// Confines the event to where `condition` holds; elsewhere its rate is not evaluated.
    pub fn only_if(mut self, condition: impl Into<Expr>) -> Self {
        self.0.condition = Some(self.0.condition.take().into_iter().fold(condition.into(), |new, old| old & new));
        self
    }

    /// Draws another individual, [`J`](crate::J), in proportion to `weight`. Without one, nothing happens.
    pub fn partner(mut self, weight: impl Into<Expr>) -> Self {
        self.0.partner = Some(weight.into());
        self
    }

    /// A constant above a rate that has no derivable bound. A rate found above it is an error.
    pub fn bound(mut self, bound: f64) -> Self {
        self.0.bound = Some(Real(bound));
        self
    }

    /// Changes a trait of the individual or of the partner.
    pub fn set(mut self, who: Individual, name: &str, value: impl Into<Expr>) -> Self {
        self.0.actions.push(Action::Update { partner: who.other, set: vec![(name.into(), value.into())] });
        self
    }

    /// The individual or the partner dies.
    pub fn remove(mut self, who: Individual) -> Self {
        self.0.actions.push(Action::Remove { partner: who.other });
        self
    }

    /// Sets a trait of the newcomers.
    pub fn child(self, name: &str, value: impl Into<Expr>) -> Self {
        self.spawning(|traits, _, _| traits.push((name.into(), value.into())))
    }

    /// Sets how many newcomers there are.
    pub fn count(self, count: impl Into<Expr>) -> Self {
        self.spawning(|_, old, _| *old = count.into())
    }

    /// Sets the age of the newcomers; above 0, they enter instead of being born.
    pub fn age(self, age: impl Into<Expr>) -> Self {
        self.spawning(|_, _, old| *old = age.into())
    }

    fn spawning(mut self, change: impl FnOnce(&mut Vec<(String, Expr)>, &mut Expr, &mut Expr)) -> Self {
        let place =
            self.0.actions.iter().position(|action| matches!(action, Action::Spawn { .. })).unwrap_or_else(|| {
                self.0.actions.push(Action::Spawn { traits: Vec::new(), count: 1.into(), age: 0.into() });
                self.0.actions.len() - 1
            });
        if let Action::Spawn { traits, count, age } = &mut self.0.actions[place] {
            change(traits, count, age);
        }
        self
    }
}
