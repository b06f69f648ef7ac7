//! What is valid in an event, but so seldom meant that its author should be told.

use rustc_hash::FxHashMap;

use super::event::{Event, When};
use crate::expr::tree::{Expr, Kind};

/// A sum whose terms read `I` and not `J`, and so are all the same.
fn sum_of_i(expr: &Expr) -> Option<String> {
    let mut found = None;
    let walked = expr.fold(&mut FxHashMap::default(), |node, seen: &FxHashMap<usize, (bool, bool)>| {
        let own = (matches!(node.kind(), Kind::I(_)), matches!(node.kind(), Kind::J(_)));
        let (i, j) = node.args().iter().map(|arg| seen[&arg.identity()]).fold(own, |a, b| (a.0 | b.0, a.1 | b.1));
        if i && !j && matches!(node.kind(), Kind::Sum { .. } | Kind::Count { .. } | Kind::Mean) {
            found.get_or_insert_with(|| node.quoted());
        }
        Ok((i, j))
    });
    let advice = "Those summed over are J; if I is meant, take it out of the sum";
    walked.ok().and(found).map(|sum| format!("{sum} reads I and not J, so all its terms are the same. {advice}"))
}

/// Whether the value stays the same between events.
fn rests(expr: &Expr) -> bool {
    matches!(expr.kind(), Kind::Int(_) | Kind::Float(_) | Kind::Param(_))
        || matches!(expr.kind(), Kind::I(name) if name != "age")
}

/// Whether the value moves on at every instant.
fn flows(mut expr: &Expr) -> bool {
    while let (Kind::Add | Kind::Sub | Kind::Mod, [first, second]) = (expr.kind(), expr.args())
        && rests(second)
    {
        expr = first;
    }
    matches!(expr.kind(), Kind::Time | Kind::I(_)) && !rests(expr)
}

/// A part of a condition that holds only at instants, where no rate ever fires.
fn instant(condition: &Expr) -> Option<String> {
    let mut found = None;
    let walked = condition.fold(&mut FxHashMap::default(), |node, _| {
        if matches!((node.kind(), node.args()), (Kind::Eq, [a, b]) if flows(a) && rests(b) || rests(a) && flows(b)) {
            found.get_or_insert_with(|| node.quoted());
        }
        Ok(())
    });
    let advice = "Schedule the event, as in at=I.birth + 65, or give a range, as in floor(I.age) == 65";
    walked.ok().and(found).map(|test| format!("{test} holds only for an instant, when a rate never fires. {advice}"))
}

impl Event {
    /// The first likely mistake in the event.
    pub(crate) fn doubt(&self) -> Option<String> {
        let event = &self.0;
        let mut doubt = event.condition.as_ref().filter(|_| !matches!(event.timing, When::At(_))).and_then(instant);
        let searched = event.map(|expr| {
            doubt = doubt.take().or_else(|| sum_of_i(expr));
            Ok(())
        });
        searched.ok().and(doubt).map(|doubt| format!("event {:?}: {doubt}", event.name))
    }
}
