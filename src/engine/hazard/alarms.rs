//! The next event of one channel in every lane.

use super::channel::{Channel, FACTOR, GATE, OFFSETS};
use super::lanes::{LANES, Lanes, Picks, any, either, padded};
use super::race::{ALL, FAULT, LETHAL, Legs, Next};
use super::search::Search;
use super::shelf::{Paging, Shelf};
use super::walk::Walk;
use crate::engine::control::Pulse;
use crate::error::Result;
use crate::expr::column::Columns;
use crate::expr::graph::{BIRTH, Var};
use crate::expr::interval::Interval;
use crate::random::stream;

/// What the channels of one set of rates share.
#[derive(Clone, Default)]
pub struct Scratch {
    pub rejected: Vec<u64>,
    /// How far each lane needs to look.
    pub to: Lanes<f64>,
    /// 1 where the spare channels must serve.
    pub unfit: Lanes<u64>,
    search: Search,
    shelf: Shelf,
    others: Vec<Interval>,
}

impl Scratch {
    pub fn new(tags: usize) -> Self {
        Self { rejected: vec![0; tags], ..Self::default() }
    }
}

/// The columns of a channel, which it gets when it is first needed.
#[derive(Clone)]
struct State {
    fixed: Columns,
    time: Lanes<f64>,
    code: Lanes<u64>,
    /// The first clock at the alarm, which is finer than the time; for a fault, the invalid value.
    clock: Lanes<f64>,
    /// For a channel without clocks: the sum of its members, or NaN if one is invalid.
    total: Lanes<f64>,
}

#[derive(Clone)]
pub struct Alarms {
    channel: Channel,
    number: u64,
    /// The code of each member.
    codes: Vec<u64>,
    armed: bool,
    state: Option<Box<State>>,
}

impl Alarms {
    pub fn new(channel: Channel, number: u64, code: impl Fn(usize) -> u64) -> Self {
        let codes = channel.members.iter().map(|rate| code(rate.tag)).collect();
        Self { channel, number, codes, armed: false, state: None }
    }

    pub fn is_armed(&self) -> bool {
        self.armed
    }

    pub fn fault(&self, lane: usize) -> f64 {
        self.state.as_ref().map_or(f64::NAN, |state| state.clock[lane])
    }

    /// Works out what the traits settle, and marks the lanes in which the channel cannot serve.
    #[inline(always)]
    pub fn settle(&mut self, legs: Legs, unfit: &mut Lanes<u64>) {
        let channel = &mut self.channel;
        let state = &mut **self.state.get_or_insert_with(|| State::new(channel));
        state.fixed.run(legs.len, |var, out| {
            if let Var::Field(_, field) = var {
                out.copy_from_slice(&legs.fields[field as usize][..out.len()]);
            }
        });
        if channel.clocks.is_empty() {
            return state.add_members(channel, legs, unfit);
        }
        let (gate, factor) = (state.fixed.output(GATE), state.fixed.output(FACTOR));
        for lane in padded(legs.len) {
            unfit[lane] |= u64::from((gate[lane] != 0.0) & !channel.takes_factor(gate[lane], factor[lane]));
        }
        for offset in (0..channel.clocks.len()).map(|clock| state.fixed.output(OFFSETS + clock)) {
            for lane in padded(legs.len) {
                unfit[lane] |= u64::from((gate[lane] != 0.0) & !channel.takes_offset(offset[lane]));
            }
        }
    }

    /// Sets the alarms that are wanted, and returns whether any lane has one. A `spare` channel serves the lanes
    /// that are unfit, and any other the rest.
    #[inline(always)]
    pub fn set(&mut self, legs: Legs, spare: bool, scratch: &mut Scratch, pulse: &mut Pulse) -> Result<bool> {
        let Some(state) = self.state.as_deref_mut() else { return Ok(false) };
        let (number, armed, timed) = (self.number, self.armed, !self.channel.clocks.is_empty());
        let open = if timed { &state.fixed.output(GATE)[..LANES] } else { &state.total[..] };
        for lane in padded(legs.len) {
            let wanted = (legs.renew[lane] == ALL) | (legs.renew[lane] == number);
            // While the channel is not armed, its columns do not follow the lanes.
            state.time[lane] = either(armed & !wanted, state.time[lane], f64::INFINITY);
            scratch.search.seeks[lane] =
                u64::from(wanted & (scratch.unfit[lane] == u64::from(spare)) & (open[lane] != 0.0));
        }
        match (any(&scratch.search.seeks[..legs.len], |seeks| seeks != 0), timed) {
            (false, _) => {}
            (_, true) => state.set_timed((&mut self.channel, &self.codes, number), legs, scratch, pulse)?,
            (_, false) => state.set_steady(&self.channel, &self.codes, legs, scratch),
        }
        self.armed = any(&state.time[..legs.len], |time| time < f64::INFINITY);
        Ok(self.armed)
    }

    /// Puts the alarms that come first into `next`, and stops the search at those that are lethal.
    #[inline(always)]
    pub fn race(&self, len: usize, to: &mut Lanes<f64>, next: &mut Next) {
        let Some(State { time, code, .. }) = self.state.as_deref() else { return };
        for lane in padded(len) {
            let first = time[lane] < next.time[lane];
            next.time[lane] = either(first, time[lane], next.time[lane]);
            next.code[lane] = either(first, code[lane], next.code[lane]);
            next.channel[lane] = either(first, self.number, next.channel[lane]);
            to[lane] = either((code[lane] & LETHAL != 0) & (time[lane] < to[lane]), time[lane], to[lane]);
        }
    }

    #[inline(always)]
    pub fn retain(&mut self, picks: &Picks) {
        let Some(State { time, code, clock, .. }) = self.state.as_deref_mut() else { return };
        for (to, from) in picks.iter().enumerate() {
            (time[to % LANES], code[to % LANES], clock[to % LANES]) = (time[from], code[from], clock[from]);
        }
    }
}

impl State {
    #[cold]
    fn new(channel: &Channel) -> Box<Self> {
        let (fixed, blank) = (Columns::varying(&channel.marked), Lanes::default());
        Box::new(Self { fixed, time: blank, code: Lanes::default(), clock: blank, total: blank })
    }

    /// Adds up the members of a channel without clocks.
    #[inline(always)]
    fn add_members(&mut self, channel: &mut Channel, legs: Legs, unfit: &mut Lanes<u64>) {
        self.total[padded(legs.len)].fill(0.0);
        for rates in (0..channel.members.len()).map(|member| self.fixed.output(member)) {
            for lane in padded(legs.len) {
                self.total[lane] += either((rates[lane] >= 0.0) & (rates[lane] < f64::INFINITY), rates[lane], f64::NAN);
            }
        }
        // A rate that is negative by rounding alone is valid.
        for lane in Picks::of(legs.len, |lane| self.total[lane].is_nan()).iter() {
            let fixed = &mut channel.fixed;
            fixed.run(fields_of(legs, lane));
            let rates = (0..channel.members.len()).map(|member| fixed.intensity(member).unwrap_or(f64::NAN));
            self.total[lane] = rates.sum();
            unfit[lane] |= u64::from(self.total[lane].is_nan());
        }
    }

    /// Sets alarms under rates that do not change with time.
    #[inline(always)]
    fn set_steady(&mut self, channel: &Channel, codes: &[u64], legs: Legs, scratch: &mut Scratch) {
        let Scratch { search, to, .. } = scratch;
        search.draw(legs, channel.salt, &self.total[..]);
        let levels = &mut search.share;
        for lane in padded(legs.len) {
            let (total, from) = (self.total[lane], legs.from[lane]);
            let (time, valid) = (from + search.mass[lane], total < f64::INFINITY);
            let (time, code) = (either(valid, time, from), either(valid, codes[0], codes[0] | FAULT));
            let set = (search.seeks[lane] != 0) & (time < to[lane]);
            self.time[lane] = either(set, time, self.time[lane]);
            self.code[lane] = either(set, code, self.code[lane]);
            self.clock[lane] = either(set, total, self.clock[lane]);
            levels[lane] *= either(set & valid, total, f64::NAN);
        }
        // The event is the last member with a rate that starts at or under the level.
        for (member, &code) in codes.iter().enumerate().filter(|_| codes.len() > 1) {
            let rates = self.fixed.output(member);
            for lane in padded(legs.len) {
                let possible = rates[lane] > 0.0;
                self.code[lane] = either(possible & (levels[lane] >= 0.0), code, self.code[lane]);
                levels[lane] -= either(possible, rates[lane], 0.0);
            }
        }
    }

    /// What turns the time into one of the channel's clocks.
    #[inline(always)]
    fn offsets(fixed: &Columns, channel: &Channel, clock: usize, legs: Legs) -> impl Fn(usize) -> f64 {
        let (offsets, from_birth) = (fixed.output(OFFSETS + clock), channel.clocks[clock].from_birth);
        let (offsets, births) = (&offsets[..LANES], &legs.fields[BIRTH]);
        move |lane| offsets[lane] - if from_birth { births[lane] } else { 0.0 }
    }

    /// Readies the search of every lane: its stretch of the first clock, its envelope and its first draws.
    #[inline(always)]
    fn aim(&self, channel: &Channel, number: u64, legs: Legs, scratch: &mut Scratch) {
        let Scratch { search, to, .. } = scratch;
        let (paging, factor) = (channel.paging, self.fixed.output(FACTOR));
        let offset = Self::offsets(&self.fixed, channel, 0, legs);
        for lane in padded(legs.len) {
            let start = either(legs.renew[lane] == number, self.clock[lane], legs.from[lane] + offset(lane));
            (search.start[lane], search.end[lane]) = (start, to[lane] + offset(lane));
            // Inverted, because these keys are aliases of those that a walk uses.
            search.envelope[lane] = !paging.key(start, factor[lane]);
            search.at[lane] = f64::INFINITY;
        }
        search.draw(legs, channel.salt, factor);
        for other in (1..channel.clocks.len()).map(|clock| Self::offsets(&self.fixed, channel, clock, legs)) {
            for lane in padded(legs.len) {
                search.envelope[lane] = paging.with_clock(search.envelope[lane], other(lane) - offset(lane));
            }
        }
        for param in 0..channel.marks + channel.params - channel.discrete {
            let values = self.fixed.output(OFFSETS + channel.clocks.len() + param);
            for lane in padded(legs.len) {
                let key = search.envelope[lane];
                search.envelope[lane] = Paging::with_param(key, values[lane], param < channel.marks);
            }
        }
    }

    /// Sets alarms under rates that change with time.
    #[inline(always)]
    fn set_timed(
        &mut self,
        (channel, codes, number): (&mut Channel, &[u64], u64),
        legs: Legs,
        scratch: &mut Scratch,
        pulse: &mut Pulse,
    ) -> Result<()> {
        self.aim(channel, number, legs, scratch);
        let Scratch { search, to, shelf, .. } = scratch;
        for lane in padded(legs.len) {
            self.code[lane] = either(search.seeks[lane] != 0, codes[0], self.code[lane]);
        }
        search.try_first(legs.len, shelf, codes, &mut self.code);
        let offset = Self::offsets(&self.fixed, channel, 0, legs);
        for lane in padded(legs.len) {
            let at = either(search.at[lane] < search.start[lane], search.start[lane], search.at[lane]);
            let hit = (at < search.end[lane]) & (search.share[lane] < search.sure[lane]);
            let time = within(at - offset(lane), legs.from[lane], to[lane]);
            self.time[lane] = either(hit, time, self.time[lane]);
            self.clock[lane] = either(hit, at, self.clock[lane]);
        }
        drop(offset);
        let doubtful = |lane| (search.at[lane] < search.end[lane]) & (search.share[lane] >= search.sure[lane]);
        Picks::of(legs.len, doubtful)
            .iter()
            .try_for_each(|lane| self.walk((channel, codes), legs, lane, scratch, pulse))
    }

    /// Sets the alarm of a lane that the first candidate did not settle.
    #[inline(never)]
    fn walk(
        &mut self,
        (channel, codes): (&mut Channel, &[u64]),
        legs: Legs,
        lane: usize,
        scratch: &mut Scratch,
        pulse: &mut Pulse,
    ) -> Result<()> {
        let (clocks, from) = (channel.clocks.len(), legs.from[lane]);
        let offset_of = |clock| Self::offsets(&self.fixed, channel, clock, legs)(lane);
        let (offset, others) = (offset_of(0), &mut scratch.others);
        others.clear();
        others.extend((1..clocks).map(|clock| Interval::point(offset_of(clock) - offset)));
        channel.fixed.run(fields_of(legs, lane));
        others.extend((0..channel.params).map(|k| Interval::point(channel.fixed.value(OFFSETS + clocks + k))));
        let (start, factor) = (scratch.search.start[lane], self.fixed.output(FACTOR)[lane].abs());
        if scratch.shelf.get(scratch.search.envelope[lane]).is_none() {
            scratch.shelf.alias(scratch.search.envelope[lane], channel, others, (start, factor), pulse)?;
        }
        let mut walk = Walk {
            others,
            factor,
            end: scratch.search.end[lane],
            size: from.abs() + offset.abs(),
            rng: &mut stream(legs.key[lane] ^ channel.salt),
            rejected: &mut scratch.rejected,
            channel,
        };
        if let Some((at, member, fault)) = walk.from(start, &mut scratch.shelf, pulse)? {
            self.time[lane] = within(at - offset, from, scratch.to[lane]);
            self.code[lane] = codes[member] | if fault.is_some() { FAULT } else { 0 };
            self.clock[lane] = fault.unwrap_or(at);
        }
        Ok(())
    }
}

fn fields_of(legs: Legs, lane: usize) -> impl Fn(Var) -> f64 {
    move |var| if let Var::Field(_, field) = var { legs.fields[field as usize][lane] } else { f64::NAN }
}

/// `time`, put back between `from` and `to` where rounding took it out.
#[inline(always)]
fn within(time: f64, from: f64, to: f64) -> f64 {
    let time = if time > from { time } else { from };
    if time < to { time } else { to }
}
