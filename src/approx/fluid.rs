//! The counts as a fluid: the drift of the mean field, its Jacobian, and the noise around it.
//!
//! With jumps `d` at rates `r`, the drift is the sum of `r E[d]` and the noise that of `r E[d d']`.

use super::System;
use super::rates::{Rates, explosion};
use super::slopes::Slopes;
use crate::engine::control::Pulse;
use crate::error::Result;
use crate::expr::graph::ZERO;
use crate::expr::op::Op;
use crate::math::Tally;

/// Past this count, a variance could overflow.
const MAX_COUNT: f64 = 1e120;
/// Derivatives are taken at this count in place of 0, because the rate of nobody has one only from above.
const JUST_ABOVE: f64 = 1e-30;

pub struct Fluid {
    pub system: System,
    rates: Rates,
    drift: Slopes,
    observed: Slopes,
}

/// An integrator may stray below 0.
fn at_least(counts: &[f64], least: f64) -> Vec<f64> {
    counts.iter().map(|count| count.max(least)).collect()
}

impl Fluid {
    pub fn new(mut system: System) -> Self {
        let network = &mut system.network;
        let (graph, outputs) = (&mut network.graph, &network.outputs);
        let mut drift = vec![ZERO; network.classes.len()];
        for (jump, &rate) in network.jumps.iter().zip(outputs) {
            let mut parts: Vec<_> = jump.change.iter().map(|&(class, by)| (class, graph.constant(by as f64))).collect();
            for batch in &jump.batches {
                for share in &batch.shares {
                    let by = graph.binary(Op::Mul, outputs[batch.size as usize], outputs[share.chance as usize]);
                    parts.extend(share.classes.iter().map(|&class| (class, by)));
                }
            }
            for (class, by) in parts {
                let flow = graph.join(Op::Mul, [rate, by]);
                drift[class] = graph.join(Op::Add, [drift[class], flow]);
            }
        }
        let drift = Slopes::new(graph, &drift);
        Self { rates: Rates::new(&system), drift, observed: system.readout.slopes(), system }
    }

    /// Refuses a point of the path at which a rate is invalid. The other methods take any trial point.
    pub fn check(&mut self, time: f64, counts: &[f64]) -> Result<()> {
        if counts.iter().any(|count| !(count.abs() < MAX_COUNT)) {
            return Err(explosion(time));
        }
        self.rates.check(&self.system, time, &at_least(counts, 0.0), false)
    }

    /// The sums are compensated, or the rounding of fast flows that cancel would drown the slow ones.
    pub fn drift(&mut self, time: f64, counts: &[f64]) -> Vec<f64> {
        self.rates.run(time, &at_least(counts, 0.0));
        let (mut drift, rates) = (vec![Tally::default(); counts.len()], &self.rates);
        for (k, jump) in self.system.network.jumps.iter().enumerate() {
            jump.mean(|output| rates.get(output), |class, by| drift[class].change(rates.get(k) * by, 1));
        }
        drift.iter().map(Tally::value).collect()
    }

    /// The derivatives of the drift, by rows.
    pub fn jacobian(&mut self, time: f64, counts: &[f64], pulse: &mut Pulse) -> Result<Vec<f64>> {
        self.drift.at(time, &at_least(counts, JUST_ABOVE), pulse)
    }

    /// The derivatives of the observed columns, by rows.
    pub fn gradients(&mut self, time: f64, counts: &[f64], pulse: &mut Pulse) -> Result<Vec<f64>> {
        self.observed.at(time, &at_least(counts, JUST_ABOVE), pulse)
    }

    /// The rate at which the covariance of the counts grows. With `even`, every rate above 0 is taken as 1,
    /// which shows the directions in which the counts move, however slowly.
    pub fn noise(&mut self, time: f64, counts: &[f64], even: bool, pulse: &mut Pulse) -> Result<Vec<f64>> {
        self.rates.run(time, &at_least(counts, 0.0));
        let (width, rates) = (counts.len(), &self.rates);
        let (mut noise, mut parts) = (vec![0.0; width * width], Vec::new());
        let mut add_square = |parts: &mut Vec<(usize, f64)>, weight: f64| {
            for &(row, a) in parts.iter() {
                parts.iter().for_each(|&(column, b)| noise[row * width + column] += weight * (a * b));
            }
            pulse.beat(1 + parts.drain(..).len().pow(2) / 16)
        };
        for (k, jump) in self.system.network.jumps.iter().enumerate().filter(|(k, _)| rates.get(*k) > 0.0) {
            jump.mean(|output| rates.get(output), |class, by| parts.push((class, by)));
            let rate = if even {
                parts.iter().fold(1.0f64, |most, part| part.1.abs().max(most)).powi(-2)
            } else {
                rates.get(k)
            };
            add_square(&mut parts, rate)?;
            // Each member of a batch adds the covariance of one multinomial draw.
            for batch in &jump.batches {
                let members =
                    if even { rates.get(batch.size as usize).min(1.0) } else { rate * rates.get(batch.size as usize) };
                for share in &batch.shares {
                    parts.extend(share.classes.iter().map(|&class| (class, 1.0)));
                    add_square(&mut parts, members * rates.get(share.chance as usize))?;
                }
                for share in &batch.shares {
                    parts.extend(share.classes.iter().map(|&class| (class, rates.get(share.chance as usize))));
                }
                add_square(&mut parts, -members)?;
            }
        }
        Ok(noise)
    }
}
