//! The next events of many individuals at once.
//!
//! Each individual has a lane, and in it an alarm for each channel: the channel's next event. Nearly every
//! alarm is settled by its first candidate, which a [search](super::search) finds for many lanes at once. The few
//! other lanes are walked one by one, from the same draws.

use super::alarms::{Alarms, Scratch};
use super::channel::{self, Rate, Unit};
use super::lanes::{Lanes, Mask, Picks, padded};
use super::shape::Span;
use crate::engine::control::Pulse;
use crate::error::Result;
use crate::expr::graph::Graph;

/// Of a [`Legs::renew`]: every alarm, and no alarm. Any other value is a channel.
pub const ALL: u64 = u64::MAX;
pub const NO_CHANNEL: u64 = u64::MAX - 1;
/// Of a code: the event ends the life, so that later channels need look no further.
pub const LETHAL: u64 = 1 << 63;
/// Of a code: this is no event, but the first place where the rate is invalid.
pub const FAULT: u64 = 1 << 62;

/// The stretch of each life in which to look for events.
#[derive(Clone, Copy)]
pub struct Legs<'a> {
    pub len: usize,
    pub fields: &'a [Lanes<f64>],
    pub from: &'a Lanes<f64>,
    pub to: &'a Lanes<f64>,
    /// The key of the draws, which must be new whenever an alarm is.
    pub key: &'a Lanes<u64>,
    /// The alarms to set: the one that has just rung, or all of them for someone new or changed.
    pub renew: &'a Lanes<u64>,
}

/// The first alarm of each lane.
#[derive(Clone, Default)]
pub struct Next {
    /// Infinite if nothing happens.
    pub time: Lanes<f64>,
    /// The code of the event.
    pub code: Lanes<u64>,
    pub channel: Lanes<u64>,
}

/// One thread's state for a set of rates.
#[derive(Clone)]
pub struct Race {
    channels: Vec<Alarms>,
    units: Vec<Unit>,
    /// The channels that have an alarm set in some lane.
    armed: Vec<usize>,
    scratch: Box<Scratch>,
}

impl Race {
    /// `code` gives what an alarm says of the rate with a tag: [`LETHAL`] if it is, and bits of the caller's own.
    pub fn new(graph: &mut Graph, rates: &[Rate], code: impl Fn(usize) -> u64, span: Span) -> Self {
        let (channels, units) = channel::channels(graph, rates, span);
        let tags = rates.iter().map(|rate| rate.tag + 1).max().unwrap_or(0);
        let channels = (0..).zip(channels).map(|(number, channel)| Alarms::new(channel, number, &code)).collect();
        Self { channels, units, armed: Vec::new(), scratch: Box::new(Scratch::new(tags)) }
    }

    /// The candidates rejected so far, by tag.
    pub fn rejected(&mut self) -> &mut [u64] {
        &mut self.scratch.rejected
    }

    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        size_of::<Scratch>() + self.scratch.shelf.bytes() + self.channels.iter().map(Alarms::bytes).sum::<usize>()
    }

    /// Sets the alarms that `legs` asks for, and finds the first of each lane.
    #[inline(always)]
    pub fn wind(&mut self, legs: Legs, next: &mut Next, pulse: &mut Pulse) -> Result<()> {
        let (scratch, lanes) = (&mut *self.scratch, padded(legs.len));
        scratch.to[lanes.clone()].copy_from_slice(&legs.to[lanes.clone()]);
        next.time[lanes.clone()].fill(f64::INFINITY);
        self.armed.clear();
        for unit in &self.units {
            // The spare channels serve the lanes that are unfit for a main one.
            let mut unfit = Mask(0);
            for alarms in &mut self.channels[unit.main.clone()] {
                unfit.0 |= alarms.settle(legs).0;
            }
            for number in unit.main.start..unit.spare.end {
                let (alarms, spare) = (&mut self.channels[number], unit.spare.contains(&number));
                if spare && unfit.is_empty() && !alarms.is_armed() {
                    continue;
                } else if spare {
                    alarms.settle(legs);
                }
                if alarms.set(legs, if spare { unfit } else { Mask(!unfit.0) }, scratch, pulse)? {
                    alarms.race(legs.len, &mut scratch.to, next);
                    self.armed.push(number);
                }
            }
        }
        Ok(())
    }

    /// The invalid value of a first alarm that is a [`FAULT`]; infinity for a rate without a bound.
    pub fn fault(&self, next: &Next, lane: usize) -> f64 {
        self.channels[next.channel[lane] as usize].fault(lane)
    }

    /// Moves the alarms of the picked lanes to the front.
    #[inline(always)]
    pub fn retain(&mut self, picks: &Picks) {
        self.armed.iter().for_each(|&number| self.channels[number].retain(picks));
    }
}
