//! What the lives add to the observed sums, spell by spell.

use std::sync::Arc;

use super::lives::{Block, Lives};
use crate::engine::hazard::lanes::{Lanes, Picks};
use crate::engine::observe::Watch;
use crate::error::Result;
use crate::expr::column::Columns;
use crate::expr::graph::{BIRTH, Var, Who, reads};
use crate::expr::tape::Tape;
use crate::math::{self, Tally};

/// Counts spells as changes of each sum from one observed time to the next.
#[derive(Clone)]
pub struct Spells {
    pub watch: Arc<Watch>,
    /// The weight of each sum, and whether it changes between events.
    weights: Vec<(Columns, bool)>,
    /// How many observed times there are in a unit of time, on average.
    density: f64,
}

impl Spells {
    pub fn new(watch: Arc<Watch>) -> Self {
        let (graph, times) = (&watch.graph, &watch.times);
        let columns = |id| Columns::varying(&Arc::new(Tape::new(graph, &[id])));
        let weights = watch.sums.iter().map(|&(_, id)| (columns(id), graph.reads(id, reads::CLOCK))).collect();
        let density = times.first().zip(times.last()).map_or(0.0, |(a, b)| (times.len() - 1) as f64 / (b - a));
        Self { watch, weights, density }
    }

    pub fn is_on(&self) -> bool {
        !self.weights.is_empty() && !self.watch.times.is_empty()
    }

    /// The fields that the sums read.
    pub fn fields(&self) -> Vec<usize> {
        self.watch.graph.fields(&self.watch.sums.iter().map(|sum| sum.1).collect::<Vec<_>>(), Who::J)
    }

    /// Makes `changes` ready for [`Spells::add`].
    pub fn reset(&self, changes: &mut Vec<Tally>) {
        changes.clear();
        changes.resize((self.watch.times.len() + 1) * self.weights.len(), Tally::default());
    }

    /// How many observed times are before `time`. Evenly spaced ones need no search.
    #[inline(always)]
    fn before(&self, time: f64) -> usize {
        let times = &self.watch.times[..];
        let nearest = (((time - times[0]) * self.density + 0.5) as usize).min(times.len() - 1);
        let guess = nearest + usize::from(times[nearest] < time);
        let fits = times.get(nearest.wrapping_sub(1)).is_none_or(|&earlier| earlier < time)
            && times.get(nearest + 1).is_none_or(|&later| later >= time);
        if fits { guess } else { times.partition_point(|&observed| observed < time) }
    }

    /// Counts the picked lives from `since` up to their time.
    pub fn add(&mut self, changes: &mut [Tally], lives: &Lives, block: &Block, ended: &Picks) -> Result<()> {
        let (mut firsts, mut ends, mut seen) = (Lanes::default(), Lanes::default(), Picks::NONE);
        for lane in ended.iter() {
            (firsts[lane], ends[lane]) = (self.before(lives.since[lane]), self.before(lives.time[lane]));
            seen.push_if(firsts[lane] < ends[lane], lane);
        }
        let (watch, width) = (&*self.watch, self.weights.len());
        for (sum, (weight, timed)) in self.weights.iter_mut().enumerate() {
            let (mut picks, mut step) = (seen, 0);
            while !picks.is_empty() {
                let input = |var, lane: usize| match var {
                    Var::Field(_, field) => lives.fields[field as usize][lane],
                    Var::Age(_) => {
                        math::age(watch.times[firsts[lane] + step], lives.fields[BIRTH][lane], watch.age_max)
                    }
                    _ => watch.times[firsts[lane] + step],
                };
                weight.run(picks.len(), |var, out| {
                    out.iter_mut().zip(picks.iter()).for_each(|(out, lane)| *out = input(var, lane));
                });
                let terms = weight.output(0);
                for at in Picks::of(picks.len(), |at| terms[at] != 0.0).iter() {
                    let lane = picks.get(at);
                    let from = firsts[lane] + step;
                    if !terms[at].is_finite() {
                        let (id, time) = (lives.id(block, lane), watch.times[from]);
                        return Err(watch.bad_term(sum, id, time, &mut |var| input(var, lane)));
                    }
                    changes[from * width + sum].change(terms[at], 1);
                    changes[if *timed { from + 1 } else { ends[lane] } * width + sum].change(terms[at], -1);
                }
                step += 1;
                let done = std::mem::replace(&mut picks, Picks::NONE);
                done.iter()
                    .take_while(|_| *timed)
                    .for_each(|lane| picks.push_if(firsts[lane] + step < ends[lane], lane));
            }
        }
        Ok(())
    }

    /// The sums at each time, from their changes.
    pub fn accumulate(&self, changes: &[Tally]) -> Vec<f64> {
        let mut running = vec![Tally::default(); self.weights.len()];
        let mut sums = Vec::with_capacity(changes.len());
        for row in changes.chunks(running.len().max(1)).take(self.watch.times.len()) {
            running.iter_mut().zip(row).for_each(|(tally, change)| tally.merge(change));
            sums.extend(running.iter().map(Tally::value));
        }
        sums
    }
}
