//! Paths over fixed steps: Poisson leaps, and the Itô diffusion by Euler and Maruyama.
//!
//! Each draw is keyed by the seed, the replicate, the step and the transition. A time inside a step
//! is read from that step's own draws, so what is observed never changes a path.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rand::{Rng, RngExt};
use rand_distr::{Binomial, Distribution, Poisson, StandardNormal};

use super::System;
use super::rates::{Rates, explosion};
use crate::engine::control::{Control, Pulse, Room, Team};
use crate::engine::options::Options;
use crate::error::{ErrorKind, Result, bail, number};
use crate::expr::tape::Evaluator;
use crate::math::MAX_INT;
use crate::population::views::Frame;
use crate::random::{fresh_seed, mix, stream, uniform};

const MAX_STEPS: f64 = 1e12;
/// The most events of one transition that a leap may expect.
const MAX_MEAN: f64 = 1e15;
/// For this many rounds of rationing, a class may pass on what it gains in the same step.
const GENEROUS_ROUNDS: usize = 16;

#[derive(Clone, Copy, PartialEq)]
pub enum Scheme {
    Diffusion,
    Leap,
}

fn binomial(trials: f64, chance: f64, rng: &mut impl Rng) -> f64 {
    Binomial::new(trials as u64, chance.min(1.0)).map_or(0.0, |law| law.sample(rng) as f64)
}

/// How many of `events`, spread uniformly over a step, fall in its first `part`. Halving the step
/// with keyed draws makes the answers for all parts those of one set of times.
fn before(part: f64, mut events: f64, mut key: u64) -> f64 {
    let (mut part, mut passed) = (part, 0.0);
    while events > 0.0 && part > 0.0 {
        let (early, late) = (binomial(events, 0.5, &mut stream(key)), part >= 0.5);
        (passed, events) = if late { (passed + early, events - early) } else { (passed, early) };
        (part, key) = (2.0 * part - f64::from(late), mix(key, late.into()));
    }
    passed
}

/// What one transition does to one class in a step, for each unit of its amount.
#[derive(Clone, Copy)]
struct Move {
    jump: usize,
    class: usize,
    by: f64,
}

/// One thread's means of making paths.
#[derive(Clone)]
struct Walker<'a> {
    system: &'a System,
    scheme: Scheme,
    dt: f64,
    rates: Rates,
    sums: Evaluator,
    counts: Vec<f64>,
    next: Vec<f64>,
    /// For each transition: its number of events in a leap, or the share of its moves that is made.
    amounts: Vec<f64>,
    moves: Vec<Move>,
    spreads: Vec<f64>,
}

impl Walker<'_> {
    /// Draws the numbers of events in the first `part` of a step.
    fn leap(&mut self, time: f64, part: f64, key: u64) -> Result<()> {
        for (k, jump) in self.system.network.jumps.iter().enumerate() {
            let (mean, key) = (self.rates.get(k) * self.dt, mix(key, k as u64));
            if mean > MAX_MEAN {
                return Err(explosion(time));
            }
            let events = Poisson::new(mean).map_or(0.0, |law| law.sample(&mut stream(key)));
            self.amounts[k] = if part < 1.0 { before(part, events, mix(key, 0)) } else { events };
            if self.amounts[k] > 0.0 {
                self.moves.extend(jump.change.iter().map(|&(class, by)| Move { jump: k, class, by: by as f64 }));
            }
        }
        Ok(())
    }

    /// Adds the newcomers of the events of a leap, by multinomial draws.
    fn welcome(&mut self, time: f64, key: u64) -> Result<()> {
        for (k, jump) in self.system.network.jumps.iter().enumerate().filter(|(_, jump)| !jump.batches.is_empty()) {
            let rng = &mut stream(mix(mix(key, k as u64), 1));
            for batch in &jump.batches {
                let chance = |k: usize| self.rates.get(batch.shares[k].chance as usize);
                let mut left = self.amounts[k] * self.rates.get(batch.size as usize);
                let mut rest: f64 = (0..batch.shares.len()).map(chance).sum();
                let last = (0..batch.shares.len()).rfind(|&k| chance(k) > 0.0).unwrap_or(0);
                if left > MAX_INT {
                    return Err(explosion(time));
                }
                for (k, share) in batch.shares[..=last].iter().enumerate() {
                    let taken = if k == last || left == 0.0 { left } else { binomial(left, chance(k) / rest, rng) };
                    share.classes.iter().for_each(|&class| self.next[class] += taken);
                    (left, rest) = (left - taken, (rest - chance(k)).max(f64::MIN_POSITIVE));
                }
            }
        }
        Ok(())
    }

    /// Draws normal moves with the mean and the covariance of the events in the first `part` of a step.
    fn diffuse(&mut self, part: f64, key: u64) {
        let rates = &self.rates;
        for (k, jump) in self.system.network.jumps.iter().enumerate().filter(|(k, _)| rates.get(*k) > 0.0) {
            let (mean, mut rng) = (rates.get(k) * self.dt * part, stream(mix(key, k as u64)));
            let mut spread = |variance: f64| variance.sqrt() * rng.sample::<f64, _>(StandardNormal);
            let events = mean + spread(mean);
            self.amounts[k] = 1.0;
            self.moves.extend(jump.change.iter().map(|&(class, by)| Move { jump: k, class, by: events * by as f64 }));
            for batch in &jump.batches {
                let size = rates.get(batch.size as usize);
                self.spreads.clear();
                self.spreads
                    .extend(batch.shares.iter().map(|share| spread(mean * size * rates.get(share.chance as usize))));
                let members = events * size - self.spreads.iter().sum::<f64>();
                for (share, spread) in batch.shares.iter().zip(&self.spreads) {
                    let by = members * rates.get(share.chance as usize) + spread;
                    self.moves.extend(share.classes.iter().map(|&class| Move { jump: k, class, by }));
                }
            }
        }
    }

    /// Makes the moves. Where a class would go below 0, the transitions that take from it are cut
    /// in proportion, each as a whole, so that what the model conserves stays conserved.
    fn settle(&mut self, key: u64, pulse: &mut Pulse) -> Result<()> {
        let rng = &mut stream(key);
        for round in 0.. {
            self.next.copy_from_slice(&self.counts);
            self.moves.iter().for_each(|step| self.next[step.class] += self.amounts[step.jump] * step.by);
            let mut settled = true;
            for class in (0..self.next.len()).filter(|&class| self.next[class] < 0.0).collect::<Vec<_>>() {
                pulse.beat(self.moves.len() / 8)?;
                settled &= !self.ration(class, round < GENEROUS_ROUNDS, rng);
            }
            if settled {
                break;
            }
        }
        Ok(())
    }

    /// Cuts what is taken from a class down to what it has, and tells whether anything had to be cut.
    fn ration(&mut self, class: usize, generous: bool, rng: &mut impl Rng) -> bool {
        let mut nets: Vec<(usize, f64)> = Vec::new();
        for step in self.moves.iter().filter(|step| step.class == class) {
            match nets.last_mut().filter(|net| net.0 == step.jump) {
                Some(net) => net.1 += step.by,
                None => nets.push((step.jump, step.by)),
            }
        }
        let total = |sign: f64| nets.iter().map(|&(jump, by)| self.amounts[jump] * (sign * by).max(0.0)).sum::<f64>();
        let (taken, held) = (total(-1.0), self.counts[class] + if generous { total(1.0) } else { 0.0 });
        let rounding = if self.scheme == Scheme::Leap { 0.0 } else { 1e-12 * taken };
        if !(taken > held + rounding) {
            self.next[class] = 0.0;
            return false;
        }
        // One running remainder rounds the events without bias, and keeps their total.
        let mut remainder = uniform(rng);
        for &(jump, _) in nets.iter().filter(|net| net.1 < 0.0) {
            let amount = &mut self.amounts[jump];
            match self.scheme {
                Scheme::Leap => {
                    let owed = *amount * (held / taken) + remainder;
                    (*amount, remainder) = (owed.floor().min(*amount), owed.fract());
                }
                // Slightly too much is left to be taken, so that rounding leaves no speck to start again from.
                Scheme::Diffusion => *amount *= held / taken * (1.0 + 1e-13),
            }
        }
        true
    }

    /// Sets `next` to the counts after the first `part` of a step, whose rates have been worked out.
    fn advance(&mut self, time: f64, part: f64, key: u64, pulse: &mut Pulse) -> Result<()> {
        self.moves.clear();
        match self.scheme {
            Scheme::Leap => self.leap(time, part, key)?,
            Scheme::Diffusion => self.diffuse(part, key),
        }
        self.settle(key, pulse)?;
        if self.scheme == Scheme::Leap {
            self.welcome(time, key)?;
        }
        if self.next.iter().all(|&count| count <= MAX_INT) { Ok(()) } else { Err(explosion(time)) }
    }

    /// Makes one path, and adds its observed sums to `rows`.
    fn path(&mut self, key: u64, rows: &mut Vec<f64>, pulse: &mut Pulse) -> Result<()> {
        let (system, cost) = (self.system, self.rates.cost() + self.counts.len() / 8);
        self.counts.clone_from(&system.counts);
        let mut step = 0;
        for &time in &system.times {
            let (steps, slack) = ((time - system.start) / self.dt, time.abs().max(system.start.abs()) / self.dt);
            let steps = if (steps - steps.round()).abs() <= 1e-15 * slack { steps.round() } else { steps };
            while (step as f64) < steps {
                let (now, part) = (system.start + step as f64 * self.dt, (steps - step as f64).min(1.0));
                pulse.beat(cost)?;
                self.rates.check(system, now, &self.counts, false)?;
                self.advance(now, part, mix(key, step), pulse)?;
                if part < 1.0 {
                    break;
                }
                std::mem::swap(&mut self.counts, &mut self.next);
                step += 1;
            }
            system.record(&mut self.sums, time, if (step as f64) < steps { &self.next } else { &self.counts }, rows)?;
            pulse.beat(cost)?;
        }
        Ok(())
    }
}

/// `replicate`, `time` and the observed columns of `n` paths, made on all threads.
pub fn paths(
    system: &System,
    (scheme, dt): (Scheme, f64),
    n: u64,
    options: &Options,
    control: &Control,
) -> Result<Frame> {
    if !(0.0..=MAX_STEPS).contains(&((system.until - system.start) / dt)) {
        bail!(Limit, "dt = {} needs more than {MAX_STEPS:e} steps to reach {}", number(dt), number(system.until));
    }
    let rows = n.saturating_mul(system.times.len() as u64);
    if Room::new(None, 8 * (2 + system.readout.width())).check(rows as usize, 0).is_err() {
        bail!(Limit, "the result would have {rows} rows, more than fits in memory; observe fewer times or paths");
    }
    let (n, seed, threads) = (n.min(rows), options.seed.map_or_else(fresh_seed, Ok)?, options.thread_count()?);
    let (rates, sums) = (Rates::new(system), system.readout.sums.clone());
    let (next, amounts) = (system.counts.clone(), vec![0.0; system.network.jumps.len()]);
    let walker =
        Walker { system, scheme, dt, rates, sums, counts: vec![], next, amounts, moves: vec![], spreads: vec![] };
    let (length, done) = ((n / (16 * threads as u64)).clamp(1, 1024), AtomicU64::new(0));
    let mut pieces = vec![Vec::new(); n.div_ceil(length) as usize];
    // Each thread allocates its own walker, so that no two write to one cache line.
    Team::new(control, threads).each(
        &mut vec![None; threads],
        pieces.iter_mut().enumerate(),
        |own, (piece, rows)| {
            let (walker, mut pulse) = (own.get_or_insert_with(|| Box::new(walker.clone())), Pulse::new(control));
            let numbers = piece as u64 * length..n.min((piece as u64 + 1) * length);
            for replicate in numbers.clone() {
                let key = [seed, replicate, system.start.to_bits()].into_iter().fold(0, mix);
                walker.path(key, rows, &mut pulse).map_err(|error| match error.kind() {
                    ErrorKind::Interrupted => error,
                    _ => error.within(format_args!("replicate {replicate} of seed {seed}")),
                })?;
            }
            control.report((done.fetch_add(length, Relaxed) + length) as f64 / n as f64);
            control.check()
        },
    )?;
    let replicates: Vec<i64> = (0..n as i64).flat_map(|k| std::iter::repeat_n(k, system.times.len())).collect();
    let mut frame = Frame::default().with("replicate", replicates);
    frame.0.extend(system.readout.frame(system.times.repeat(n as usize), &pieces.concat())?.0);
    Ok(frame)
}
