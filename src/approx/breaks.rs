//! Where the rates jump, bend or surge in time.
//!
//! An integrator that sees nothing happen takes long steps, and can miss a short campaign altogether.
//! Intervals miss nothing: time is cut wherever a step function of it changes, and wherever a
//! continuous one has crossed half of its range.

use std::sync::Arc;

use crate::engine::control::Pulse;
use crate::error::{Result, bail};
use crate::expr::graph::{Graph, Id, Node, Var, reads};
use crate::expr::grid::Grid;
use crate::expr::interval::Interval;
use crate::expr::op::Op;
use crate::expr::tape::Evaluator;

const MAX_BREAKS: usize = 1_000_000;
/// The range of a function is taken over this many pieces of the horizon.
const PIECES: usize = 256;
/// Below this share of the horizon, values at points decide where intervals cannot.
const RESOLUTION: f64 = 1e-10;

/// The functions of time alone under `roots`: those that are steps, and the largest of the continuous ones.
fn drivers(graph: &mut Graph, roots: &[Id]) -> (Vec<Id>, Vec<Id>) {
    let (mut steps, mut smooth) = (Vec::new(), Vec::new());
    let mut flowing = vec![false; graph.len()];
    for id in graph.order(roots, |id| !graph.reads(id, reads::TIME)) {
        flowing[id as usize] = graph.node(id) == Node::Var(Var::Time);
        let Node::Apply(op, [a, b, _]) = graph.node(id) else { continue };
        let mut moving = graph.args(id).iter().copied().filter(|&arg| flowing[arg as usize]).peekable();
        if graph.reads(id, reads::SLOT) {
            smooth.extend(moving);
        } else if moving.peek().is_some() {
            let step = match op {
                Op::Lt | Op::Le | Op::Eq | Op::Ne | Op::Floor | Op::Ceil | Op::FloorDiv | Op::Band(_) => Some(id),
                Op::Mod => Some(graph.binary(Op::FloorDiv, a, b)),
                Op::Linear(grid) => {
                    let knots = &graph.grids[grid as usize];
                    let edges = graph.grid(&Arc::new(Grid::vector(knots.values[..knots.shape[0]].to_vec())));
                    Some(graph.unary(Op::Band(edges), a))
                }
                _ => None,
            };
            steps.extend(step);
            flowing[id as usize] = step != Some(id);
        }
    }
    smooth.extend(roots.iter().filter(|&&root| flowing[root as usize]));
    smooth.sort_unstable();
    smooth.dedup();
    (steps, smooth)
}

/// The functions of time, with the values that each has taken since the last cut.
struct Watch {
    drivers: Evaluator,
    seen: Vec<Interval>,
    /// How far each may range between two cuts.
    allowed: Vec<f64>,
}

impl Watch {
    fn restart(&mut self, time: f64) {
        self.drivers.run(|_| time);
        self.seen.iter_mut().enumerate().for_each(|(k, seen)| *seen = Interval::point(self.drivers.value(k)));
    }

    fn fits(&self, range: impl Fn(usize) -> Interval) -> bool {
        self.seen.iter().zip(&self.allowed).enumerate().all(|(k, (seen, &allowed))| {
            let both = seen.union(range(k));
            !(both.hi - both.lo > allowed)
        })
    }

    fn fits_at(&mut self, time: f64) -> bool {
        self.drivers.run(|_| time);
        self.fits(|k| Interval::point(self.drivers.value(k)))
    }

    /// Takes in the values from `from` to `to`, if they surely need no cut.
    fn extend(&mut self, from: f64, to: f64) -> bool {
        self.drivers.bound(|_| Interval::new(from, to));
        let fits = self.fits(|k| self.drivers.range(k));
        if fits {
            self.seen.iter_mut().enumerate().for_each(|(k, seen)| *seen = seen.union(self.drivers.range(k)));
        }
        fits
    }
}

/// The cuts after `start` and before `until`. Each is the first float at which a step has its new value.
pub fn find(graph: &Graph, roots: &[Id], start: f64, until: f64, pulse: &mut Pulse) -> Result<Vec<f64>> {
    if !roots.iter().any(|&root| graph.reads(root, reads::TIME)) {
        return Ok(Vec::new());
    }
    let mut graph = graph.clone();
    let (steps, smooth) = drivers(&mut graph, roots);
    let mut drivers = Evaluator::new(&graph, &[&steps[..], &smooth].concat());
    let (span, cost) = (until - start, 1 + drivers.tape().steps.len());
    let mut seen = vec![Interval::EMPTY; steps.len() + smooth.len()];
    for piece in 0..PIECES {
        let [from, to] = [piece, piece + 1].map(|edge| start + span * (edge as f64 / PIECES as f64));
        drivers.bound(|_| Interval::new(from, to));
        seen.iter_mut().enumerate().for_each(|(k, seen)| *seen = seen.union(drivers.range(k)));
    }
    let half = |range: &Interval| 0.5 * (range.hi - range.lo) + 1e-12 * range.hi.abs();
    let allowed = seen.iter().enumerate().map(|(k, range)| if k < steps.len() { 0.0 } else { half(range) }).collect();
    let mut watch = Watch { drivers, seen, allowed };
    watch.restart(start);

    let finest = (RESOLUTION * span).max(4.0 * f64::EPSILON * start.abs().max(until.abs())).max(f64::MIN_POSITIVE);
    let (mut cuts, mut time, mut reach, mut least) = (Vec::new(), start, span, finest);
    while time < until {
        pulse.beat(cost)?;
        let mut end = until.min(time + reach);
        if watch.extend(time, end) {
            (time, reach, least) = (end, 2.0 * reach, finest);
        } else if reach > least {
            reach *= 0.5;
        } else if watch.fits_at(end) {
            // The intervals are too loose here: trust the points over ever longer stretches.
            least = (2.0 * least).min(finest.max(span / (PIECES * PIECES) as f64));
            (time, reach) = (end, 2.0 * reach);
        } else {
            while let Some(middle) = Some(time.midpoint(end)).filter(|&middle| time < middle && middle < end) {
                *(if watch.fits_at(middle) { &mut time } else { &mut end }) = middle;
            }
            cuts.extend((end < until).then_some(end));
            if cuts.len() > MAX_BREAKS {
                bail!(Limit, "the rates jump or swing more than {MAX_BREAKS} times, the limit of ibm.approx");
            }
            time = end;
            watch.restart(end);
        }
    }
    Ok(cuts)
}
