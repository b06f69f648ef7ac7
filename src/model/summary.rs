//! A model in words.

use std::fmt;

use super::event::{Action, Event, EventKind, When};
use super::{Model, Trait};
use crate::error::number;
use crate::expr::tree::{Expr, Kind};

fn assignments(pairs: &[(String, Expr)], prefix: &str) -> String {
    pairs.iter().map(|(name, value)| format!("{prefix}{name} = {}", value.brief())).collect::<Vec<_>>().join(", ")
}

impl Event {
    /// When the event happens, and what it does.
    pub(crate) fn describe(&self) -> [String; 2] {
        let event = &self.0;
        let mut timing = match &event.timing {
            When::Rate(rate) => format!("rate {}", rate.brief()),
            When::TotalRate(rate) => format!("total rate {}", rate.brief()),
            When::At(time) => format!("at {}", time.brief()),
        };
        timing.extend(event.condition.iter().map(|condition| format!(", where {}", condition.brief())));
        timing.extend(event.partner.iter().map(|weight| format!(", partner {}", weight.brief())));
        timing.extend(event.bound.iter().map(|bound| format!(", bound {}", number(bound.0))));
        let who = |partner: bool| if partner { "J" } else { "I" };
        let effects = event.actions.iter().map(|action| match action {
            Action::Update { partner, set } => assignments(set, &format!("{}.", who(*partner))),
            Action::Remove { partner } if event.kind == EventKind::Exit => format!("{} leaves", who(*partner)),
            Action::Remove { partner } => format!("{} dies", who(*partner)),
            Action::Spawn { traits, count, age } => {
                let aged =
                    if matches!(age.kind(), Kind::Int(0)) { "born".into() } else { format!("aged {}", age.brief()) };
                let with = if traits.is_empty() { "" } else { " with " };
                format!("{} {aged}{with}{}", count.brief(), assignments(traits, ""))
            }
        });
        [timing, effects.filter(|effect| !effect.is_empty()).collect::<Vec<_>>().join("; ")]
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [timing, effect] = self.describe();
        write!(f, "{}: {timing} -> {effect}", self.0.name)
    }
}

impl Model {
    /// The traits, parameters and `age_max`, each under its heading.
    pub(crate) fn facts(&self) -> Vec<(&'static str, String)> {
        let traits = self.parts.traits.iter().map(|(name, ty)| match ty {
            Trait::Category(labels) if labels.len() > 8 => format!("{name}: {} labels", labels.len()),
            Trait::Category(labels) => format!("{name}: {}", labels.join(" | ")),
            _ => format!("{name}: {}", format!("{ty:?}").to_lowercase()),
        });
        let params: Vec<_> = self.checked.defaults.clone().into_iter().collect();
        let facts = [
            ("traits", traits.collect::<Vec<_>>().join(", ")),
            ("params", assignments(&params, "")),
            ("age_max", self.parts.age_max.map(number).unwrap_or_default()),
        ];
        facts.into_iter().filter(|(_, text)| !text.is_empty()).collect()
    }
}

impl fmt::Display for Model {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Model")?;
        self.facts().iter().try_for_each(|(heading, text)| write!(f, "\n  {heading}: {text}"))?;
        f.write_str("\n  events:")?;
        self.parts.events.iter().try_for_each(|event| write!(f, "\n    {event}"))
    }
}
