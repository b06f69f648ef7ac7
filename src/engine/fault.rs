//! The messages of a run that fails.

use crate::error::{Error, error, number};
use crate::expr::explain::{Cause, Sources, evaluate, explain};
use crate::expr::graph::{Graph, Id, Var};
use crate::model::check::{Checked, Rule};
use crate::model::event::When;

/// The inputs where something went wrong. After a sum that is NaN, `J` must be the one at fault.
pub type Scene<'a> = &'a mut dyn FnMut(Var) -> f64;

/// Why the value at `root` is NaN.
pub fn cause(graph: &Graph, sources: &Sources, root: Id, scene: Scene) -> String {
    match explain(graph, sources, root, scene) {
        Cause::Fault(text) | Cause::Undefined(text) | Cause::Nobody(text) => text,
        Cause::AboveBound { rate, bound } => format!("it is {}, above its bound={}", number(rate), number(bound)),
        Cause::Term(weight) if evaluate(graph, &[weight], scene)[&weight].is_nan() => {
            cause(graph, sources, weight, scene)
        }
        Cause::Term(_) => "a term of a sum is infinite".into(),
    }
}

/// An error of `rule`, for the individual `id` if there is one.
#[cold]
pub fn at(rule: &Rule, id: Option<i64>, time: f64, error: Error) -> Error {
    if error.kind() == crate::ErrorKind::Interrupted {
        return error;
    }
    let who = id.map_or(String::new(), |id| format!(" for the individual with id {id}"));
    error.within(format_args!("event {:?}{who} at time {}", rule.name(), number(time)))
}

/// Says that `what`, at `root`, is `value` and should not be.
#[cold]
pub fn invalid(model: &Checked, what: &str, root: Id, value: f64, rule: &str, scene: Scene) -> Error {
    if value.is_nan() {
        error!(Simulation, "{what} is invalid: {}", cause(&model.graph, &model.sources, root, scene))
    } else {
        error!(Simulation, "{what} is {}, but {rule}", number(value))
    }
}

/// The timing of an event, as a message names it.
pub fn timing(rule: &Rule) -> String {
    match &rule.source.timing {
        When::Rate(rate) => format!("the rate {}", rate.quoted()),
        When::TotalRate(rate) => format!("the total rate {}", rate.quoted()),
        When::At(time) => format!("the time {}", time.quoted()),
    }
}

/// Says why a rate, found to be `seen` or to have such a part, is no intensity.
#[cold]
pub fn bad_rate(model: &Checked, rule: &Rule, seen: f64, scene: Scene) -> Error {
    let root = rule.timing.root();
    let mut later = |by: f64, var| scene(var) + if matches!(var, Var::Time | Var::Age(_)) { by } else { 0.0 };
    let size = 1.0 + later(0.0, Var::Time).abs();
    // The time may be the very edge of the stretch where the rate is invalid, which rounds either way.
    let values = [0.0, 1e-11 * size, 1e-8 * size]
        .map(|by| (by, evaluate(&model.graph, &[root], &mut |var| later(by, var))[&root]));
    let (by, value) = values.into_iter().find(|tried| !(0.0..f64::INFINITY).contains(&tried.1)).unwrap_or(values[0]);
    let scene: Scene = &mut |var| later(by, var);
    match value {
        _ if seen == f64::INFINITY && values[0].1 != f64::INFINITY && values[2].1 >= 0.0 => unbounded(rule),
        _ if (0.0..f64::INFINITY).contains(&value) => error!(Simulation, "{} turns negative or NaN here", timing(rule)),
        f64::INFINITY => error!(Simulation, "{} is infinite, so it has no bound; cap it with minimum()", timing(rule)),
        _ => invalid(
            model,
            &timing(rule),
            root,
            value,
            "a rate must not be negative; maximum(rate, 0) cuts it off",
            scene,
        ),
    }
}

#[cold]
pub fn unbounded(rule: &Rule) -> Error {
    error!(
        Simulation,
        "{} is unbounded, or no bound can be derived for it; cap it with minimum(), or give bound= if it has one",
        timing(rule)
    )
}
