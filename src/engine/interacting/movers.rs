//! The individuals behind the moves.
//!
//! They are looked up many at a time, which overlaps the waits for memory, and their own records are brought up to
//! date only when something else is to read them.

use super::course::Course;
use super::flows::{Flow, Flows, MAX_FLOWS, Move};
use super::living::prefetch;
use super::plan::Plan;
use super::world::World;
use crate::engine::effect::Scribe;
use crate::engine::options::Keep;
use crate::error::Result;
use crate::expr::graph::Who;
use crate::population::history::{Record, Trace};

/// How many moves ahead a row is asked for.
const AHEAD: usize = 24;

impl Course<'_> {
    /// Records what is observed before `time`, once the movers are named.
    pub fn observe_moves(&mut self, flows: &mut Flows, time: f64) -> Result<()> {
        if self.series.next < time && !self.series.goes_by_class(self.plan) {
            update(self.plan, flows);
        }
        self.series.record_before(self.plan, (&self.history.people, &[]), time, &mut self.pulse)
    }

    /// Looks up the individual of each move that was put off, and moves them to their new class.
    pub fn name_movers(&mut self, flows: &mut Flows) {
        let (Flows { flows: all, pending, stale, .. }, World { living, census, .. }) =
            (&mut *flows, &mut self.plan.world);
        let (mut made, logs) = ([0; MAX_FLOWS], self.job.keep == Keep::History);
        for step in pending.moves_mut() {
            let flow = &all[step.flow as usize];
            step.slot = census.classes.shift(flow.class, step.places[0], flow.target);
            made[step.flow as usize % MAX_FLOWS] += 1;
        }
        for (flow, made) in all.iter().zip(made) {
            self.counts.proposed[flow.rule] += made;
            self.counts.accepted[flow.rule] += made;
        }
        stale.take_if(|stale| stale.len() > 64 + living.len() / 4);
        if let Some(stale) = stale {
            stale.reserve(2 * pending.moves().len());
            for &Move { flow, places: [from, to], .. } in pending.moves() {
                stale.extend([(all[flow as usize].class, from), (all[flow as usize].target, to)]);
            }
        }
        if logs {
            self.log_moves(flows, &made);
        }
        flows.pending.clear();
    }

    /// Writes the moves that were put off into the log. `made` is their number in each flow.
    fn log_moves(&mut self, Flows { flows, pending, settings, records, .. }: &mut Flows, made: &[u64]) {
        let (World { living, census, .. }, mut ends) = (&self.plan.world, [0; MAX_FLOWS + 1]);
        pending.moves().iter().take(AHEAD).for_each(|step| prefetch(&living.rows, step.slot));
        // The records of one flow differ only in their time and row.
        records.clear();
        for ((&Flow { rule, class, .. }, &made), end) in flows.iter().zip(made).zip(&mut ends[1..]) {
            if made > 0 {
                let mut scribe = Scribe::new(records, Trace::Log, 0.0, self.job.label_of[rule], 0, None);
                for &(index, key, value) in settings[rule].as_deref().unwrap_or_default() {
                    if census.keys_of(class)[key] != value {
                        scribe.change(Who::I, 0, index, census.keys_of(class)[key]);
                    }
                }
                scribe.finish();
            }
            *end = records.len();
        }
        let (rows, records, mut log) = (&living.rows[..], &records[..], std::mem::take(&mut self.log));
        for (k, &Move { time, flow, slot, .. }) in pending.moves().iter().enumerate() {
            pending.moves().get(k + AHEAD).into_iter().for_each(|step| prefetch(rows, step.slot));
            let (row, flow) = (rows[slot as usize], flow as usize % MAX_FLOWS);
            records[ends[flow]..ends[flow + 1]].iter().for_each(|record| log.push(Record { time, row, ..*record }));
        }
        self.log = log;
    }

    /// Brings the records of all who have moved up to date.
    #[inline(always)]
    pub fn update_movers(&mut self) {
        if let Some(mut flows) =
            self.plan.flows.take_if(|flows| flows.stale.as_ref().is_none_or(|stale| !stale.is_empty()))
        {
            update(self.plan, &mut flows);
            self.plan.flows = Some(flows);
        }
    }
}

#[inline(never)]
fn update(plan: &mut Plan, flows: &mut Flows) {
    let (living, census) = (&mut plan.world.living, &mut plan.world.census);
    let set = &flows.set;
    if let Some(stale) = &mut flows.stale {
        for (class, position) in stale.drain(..) {
            if let Some(slot) = census.classes.place(class, position) {
                set.iter().for_each(|&(field, key)| living.fields[field][slot as usize] = census.keys_of(class)[key]);
            }
        }
        return;
    }
    census.classes.place_all();
    for &(field, key) in set {
        let values: Vec<f64> = (0..census.counts.len() as u32).map(|class| census.keys_of(class)[key]).collect();
        for (slot, value) in (0..).zip(&mut living.fields[field]) {
            *value = values.get(census.classes.group(slot) as usize).copied().unwrap_or(*value);
        }
    }
    flows.stale = Some(Vec::new());
}
