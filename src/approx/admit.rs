//! Which models have a limit in terms of class counts, and why the others have none.

use rustc_hash::FxHashMap;

use crate::engine::options::Options;
use crate::error::{Result, bail, number};
use crate::expr::tree::{Expr, Kind};
use crate::model::event::When;
use crate::model::{Model, Trait};
use crate::random::Law;

/// Refuses the first expression of an event or of `observe` that holds a node with a `reason`.
fn refuse(model: &Model, options: &Options, reason: impl Fn(&Expr) -> Option<String>) -> Result<()> {
    let mut seen = FxHashMap::default();
    let mut search = |expr: &Expr| {
        expr.fold(&mut seen, |node, _| match reason(node) {
            Some(reason) => bail!(Model, "{} {reason}", expr.quoted()),
            None => Ok(()),
        })
    };
    for event in &model.parts.events {
        event.0.map(&mut search).map_err(|error| error.within(format_args!("event {:?}", event.0.name)))?;
    }
    let mut observed = options.observe.iter();
    observed.try_for_each(|(name, expr)| search(expr).map_err(|error| error.within(format_args!("observe {name:?}"))))
}

/// Refuses a model in which two individuals with the same bools and categories could differ.
pub fn admit(model: &Model, options: &Options) -> Result<()> {
    const TRAITS: &str = "but ibm.approx takes only traits that are bools or categories";
    const AGES: &str = "but ibm.approx counts individuals by their traits alone, without ages or ids";
    for event in &model.parts.events {
        if let When::At(time) = &event.0.timing {
            bail!(
                Model,
                "event {:?}: at={} is scheduled, but ibm.approx takes only events that have a rate",
                event.0.name,
                time.quoted()
            );
        }
    }
    let numeric = model.parts.traits.iter().filter_map(|(name, ty)| match ty {
        Trait::Int => Some((name.as_str(), "an int")),
        Trait::Float => Some((name.as_str(), "a float")),
        _ => None,
    });
    let kinds: FxHashMap<&str, &str> = numeric.clone().collect();
    refuse(model, options, |node| match node.kind() {
        Kind::I(name) | Kind::J(name) if matches!(name.as_str(), "age" | "birth" | "entry" | "id") => {
            Some(format!("reads {}, {AGES}", node.brief()))
        }
        Kind::I(name) | Kind::J(name) => {
            kinds.get(name.as_str()).map(|kind| format!("reads {}, which is {kind}, {TRAITS}", node.brief()))
        }
        Kind::Draw(law) if *law != Law::Bernoulli => {
            Some(format!("draws from {}, but ibm.approx takes only bernoulli and choice", law.signature().0))
        }
        _ => None,
    })?;
    if let Some((name, kind)) = numeric.into_iter().next() {
        bail!(Model, "the trait {name:?} is {kind}, {TRAITS}");
    }
    match model.parts.age_max {
        Some(age) => bail!(Model, "the model has age_max = {}, {AGES}", number(age)),
        None => Ok(()),
    }
}

/// Refuses a model that reads the time.
pub fn admit_steady(model: &Model, options: &Options) -> Result<()> {
    let reason = "reads t, so there is no stable state to take a spectrum around";
    refuse(model, options, |node| matches!(node.kind(), Kind::Time).then(|| reason.into()))
}
