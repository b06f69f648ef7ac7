//! When the next event of each lane happens, and which it is.

use super::lives::{Block, Lives};
use crate::engine::Job;
use crate::engine::control::Pulse;
use crate::engine::effect::Effect;
use crate::engine::hazard::lanes::{Blend, Lanes, Picks, padded};
use crate::engine::hazard::race::{LETHAL, Legs, NO_CHANNEL, Next, Race};
use crate::engine::hazard::{Rate, Span};
use crate::error::Result;
use crate::expr::column::Columns;
use crate::expr::graph::Graph;

/// The code of an event holds its rule's position, then its label, then flags. This one: it is scheduled.
pub const DUE: u64 = 1 << 61;
/// There is more to do than to end the life.
pub const BUSY: u64 = 1 << 60;
/// It may change what is observed.
pub const SPELL: u64 = 1 << 59;

pub fn tag(code: u64) -> usize {
    usize::from(code as u16)
}

pub fn label(code: u64) -> u16 {
    (code >> 16) as u16
}

pub fn code(job: &Job, tag: usize) -> u64 {
    let rule = &job.model.rules[tag];
    let (lethal, scheduled, updates) = (rule.removes[0], rule.is_scheduled(), !rule.updates.is_empty());
    let busy = !lethal || scheduled || updates || !rule.spawns.is_empty();
    // A scheduled event is known to be lethal only once its condition has been tested.
    let flags = [(lethal && !scheduled, LETHAL), (scheduled, DUE), (busy, BUSY), (lethal || updates, SPELL)];
    let flags: u64 = flags.iter().filter(|flag| flag.0).map(|flag| flag.1).sum();
    tag as u64 | u64::from(job.label_of[tag]) << 16 | flags
}

/// When the events of some rules happen: those of individuals, or one entry.
#[derive(Clone)]
pub struct Timing {
    pub race: Race,
    /// The code of each scheduled rule, its time in every lane, and its effect, which explains a bad time.
    dues: Vec<(u64, Columns, Effect)>,
}

impl Timing {
    fn new(job: &Job, graph: &mut Graph, effects: &[Effect], tags: impl Iterator<Item = usize>) -> Self {
        let (mut rates, mut dues) = (Vec::new(), Vec::new());
        for tag in tags {
            let (rule, effect, code) = (&job.model.rules[tag], &effects[tag], code(job, tag));
            match &effect.schedule {
                Some((time, _)) => dues.push((code, Columns::varying(time.tape()), effect.clone())),
                None => rates.push(Rate { tag, root: rule.timing.root(), salt: rule.salt, lethal: rule.removes[0] }),
            }
        }
        Self { race: Race::new(graph, &rates, |tag| code(job, tag), job.span), dues }
    }

    /// About how much memory it takes.
    fn bytes(&self) -> usize {
        let schedules = self.dues.iter().flat_map(|due| &due.2.schedule);
        let registers: usize = schedules.map(|(time, _)| time.tape().initial.len()).sum();
        self.race.bytes() + registers * size_of::<Lanes<f64>>()
    }

    pub fn has_turns(&self) -> bool {
        !self.dues.is_empty()
    }

    /// Finds the next event of each lane. A turn comes after a random event at the same time.
    #[inline(always)]
    pub fn next(
        &mut self,
        job: &Job,
        lives: &Lives,
        block: Option<&Block>,
        next: &mut Next,
        pulse: &mut Pulse,
    ) -> Result<()> {
        let Lives { len, fields, time, end, key, renew, turn, .. } = lives;
        self.race.wind(Legs { len: *len, fields, from: time, to: end, key, renew }, next, pulse)?;
        for (code, times, effect) in &mut self.dues {
            times.run(*len, |var, out| lives.fill(var, out));
            let (tag, times) = (tag(*code), times.output(0));
            for lane in Picks::of(*len, |lane| times[lane].is_nan()).iter() {
                let due = effect.due(&job.model.rules[tag], lives.read(lane));
                due.map_err(|failure| lives.fail(job, block, (lane, tag), failure))?;
            }
            let gone_at = if job.gone[tag] { job.span.start } else { f64::NAN };
            let (code, blend) = (*code, Blend::new());
            for lane in padded(*len) {
                let due = times[lane];
                let ahead = (due > time[lane]) | (due == time[lane]) & (turn[lane] <= tag as u64) & (due != gone_at);
                let first = ahead & (due <= end[lane]) & (due < next.time[lane]);
                blend.float(&mut next.time[lane], first, due);
                blend.bits(&mut next.code[lane], first, code);
                blend.bits(&mut next.channel[lane], first, NO_CHANNEL);
            }
        }
        Ok(())
    }
}

/// What a run leaves with its model: the timings, which depend on nothing else but the span and the labels.
/// Planning them and building their envelopes is most of a small run.
struct Remembered(Span, Vec<u16>, Vec<Timing>);

/// The timing of individuals, then that of each entry.
pub fn timings(job: &Job, effects: &[Effect]) -> Vec<Timing> {
    if let Some(Remembered(span, labels, timings)) = job.model.memo.take()
        && (span, &labels) == (job.span, &job.label_of)
    {
        return timings;
    }
    let (rules, mut graph) = (&job.model.rules, job.model.graph.clone());
    let (entries, own): (Vec<usize>, Vec<usize>) = (0..rules.len()).partition(|&tag| rules[tag].is_entry());
    let groups = std::iter::once(&own[..]).chain(entries.chunks(1));
    groups.map(|tags| Timing::new(job, &mut graph, effects, tags.iter().copied())).collect()
}

/// Leaves timings for the next run of the model, if they are small.
pub fn remember(job: &Job, timings: Vec<Timing>) {
    const MOST_BYTES: usize = 1 << 20;
    if timings.iter().map(Timing::bytes).sum::<usize>() <= MOST_BYTES {
        job.model.memo.put(Remembered(job.span, job.label_of.clone(), timings));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Event, Model, Options, Population};

    #[test]
    fn only_small_timings_are_remembered() {
        for (entries, remembered) in [(2, true), (200, false)] {
            let events = (0..entries).map(|k| Event::entry(crate::Timing::total_rate(1.0)).named(&format!("entry{k}")));
            let model = Model::new([], events, None).unwrap();
            model.simulate(Population::new(0), &Options::until(1.0)).unwrap();
            assert_eq!(model.checked.memo.take::<Remembered>().is_some(), remembered);
        }
    }
}
