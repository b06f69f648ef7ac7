//! The next event of one channel in every lane.

use std::hint::black_box;

use super::channel::{Channel, FACTOR, GATE, OFFSETS};
use super::lanes::{Blend, LANES, Lanes, Mask, Picks, either, padded};
use super::race::{ALL, FAULT, LETHAL, Legs, Next};
use super::search::{Search, share, wait};
use super::shelf::{Paging, Shelf};
use super::walk::{Walk, masses};
use crate::engine::control::Pulse;
use crate::error::Result;
use crate::expr::column::Columns;
use crate::expr::graph::{BIRTH, Var};
use crate::expr::interval::Interval;
use crate::expr::tape::{Step, Tape};
use crate::random::{stream, uniform_of};

/// What the channels of one set of rates share.
#[derive(Clone, Default)]
pub struct Scratch {
    pub rejected: Vec<u64>,
    /// How far each lane needs to look.
    pub to: Lanes<f64>,
    /// For the draws of a channel without clocks.
    draws: Lanes<f64>,
    search: Search,
    pub shelf: Shelf,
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
    /// For a channel with clocks: the first at the alarm, which is finer than the time; or a fault's invalid value.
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

    /// About how much memory it takes.
    pub fn bytes(&self) -> usize {
        let Channel { fixed, keyed, shapes, singles, .. } = &self.channel;
        let columns = self.state.as_ref().map_or(0, |_| size_of::<State>() + column_bytes(keyed));
        let tapes = [fixed.tape(), keyed, shapes.tape()].into_iter().chain(singles.iter().map(|single| single.tape()));
        size_of::<Self>() + columns + tapes.map(|tape| tape_bytes(tape)).sum::<usize>()
    }

    pub fn is_armed(&self) -> bool {
        self.armed
    }

    pub fn fault(&self, lane: usize) -> f64 {
        let timed = !self.channel.clocks.is_empty();
        self.state.as_ref().map_or(f64::NAN, |state| if timed { state.clock[lane] } else { state.total[lane] })
    }

    /// Works out what the traits settle, and returns the lanes in which the channel cannot serve.
    #[inline(always)]
    pub fn settle(&mut self, legs: Legs) -> Mask {
        let channel = &mut self.channel;
        let state = &mut **self.state.get_or_insert_with(|| State::new(channel));
        state.fixed.run(legs.len, |var, out| {
            if let Var::Field(_, field) = var {
                out.copy_from_slice(&legs.fields[field as usize][..out.len()]);
            }
        });
        if channel.clocks.is_empty() {
            return state.add_members(channel, legs);
        }
        let (gate, factor) = (state.fixed.output(GATE), state.fixed.output(FACTOR));
        if channel.always_serves {
            return if channel.gated { Mask::of(legs.len, |lane| gate[lane].is_nan()) } else { Mask(0) };
        }
        let mut unfit =
            Mask::of(legs.len, |lane| (gate[lane] != 0.0) & !channel.takes_factor(gate[lane], factor[lane]));
        for offset in (0..channel.clocks.len()).map(|clock| state.fixed.output(OFFSETS + clock)) {
            unfit.0 |= Mask::of(legs.len, |lane| (gate[lane] != 0.0) & !channel.takes_offset(offset[lane])).0;
        }
        unfit
    }

    /// Sets the alarms that are wanted in the lanes that the channel `serves`, and returns whether any lane has one.
    #[inline(always)]
    pub fn set(&mut self, legs: Legs, serves: Mask, scratch: &mut Scratch, pulse: &mut Pulse) -> Result<bool> {
        let Some(state) = self.state.as_deref_mut() else { return Ok(false) };
        let (number, timed, blend) = (self.number, !self.channel.clocks.is_empty(), Blend::new());
        if !self.armed {
            // While the channel is not armed, its columns do not follow the lanes.
            state.time[padded(legs.len)].fill(f64::INFINITY);
        }
        let open = if timed { &state.fixed.output(GATE)[..LANES] } else { &state.total[..] };
        let mut seekers = Mask::of(
            legs.len,
            #[inline(always)]
            |lane| {
                let wanted = (legs.renew[lane] == ALL) | (legs.renew[lane] == number);
                blend.float(&mut state.time[lane], wanted, f64::INFINITY);
                wanted & (open[lane] != 0.0)
            },
        );
        seekers.0 &= serves.0;
        match (seekers.is_empty(), timed) {
            (true, _) => {}
            (_, true) => state.set_timed((&mut self.channel, &self.codes, number), (legs, seekers), scratch, pulse)?,
            (_, false) => state.set_steady(&self.channel, &self.codes, (legs, seekers), scratch),
        }
        // The first lane with an alarm is seldom far.
        self.armed = state.time[..legs.len].iter().any(|&time| time < f64::INFINITY);
        Ok(self.armed)
    }

    /// Puts the alarms that come first into `next`, and stops the search at those that are lethal.
    #[inline(always)]
    pub fn race(&self, len: usize, to: &mut Lanes<f64>, next: &mut Next) {
        let Some(State { time, code, .. }) = self.state.as_deref() else { return };
        let blend = Blend::new();
        for lane in padded(len) {
            let first = time[lane] < next.time[lane];
            blend.float(&mut next.time[lane], first, time[lane]);
            blend.bits(&mut next.code[lane], first, code[lane]);
            blend.bits(&mut next.channel[lane], first, self.number);
        }
        if self.codes[0] & LETHAL != 0 {
            for lane in padded(len) {
                let ends = (code[lane] & LETHAL != 0) & (time[lane] < to[lane]);
                blend.float(&mut to[lane], ends, time[lane]);
            }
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
        let (fixed, blank) = (Columns::varying(&channel.keyed), Lanes::default());
        Box::new(Self { fixed, time: blank, code: Lanes::default(), clock: blank, total: blank })
    }

    /// Adds up the members of a channel without clocks, and returns the lanes in which one is invalid.
    #[inline(always)]
    fn add_members(&mut self, channel: &mut Channel, legs: Legs) -> Mask {
        let mut unfit = Mask(0);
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
            unfit.0 |= u128::from(self.total[lane].is_nan()) << lane;
        }
        unfit
    }

    /// Sets alarms under rates that do not change with time.
    #[inline(always)]
    fn set_steady(&mut self, channel: &Channel, codes: &[u64], (legs, seekers): (Legs, Mask), scratch: &mut Scratch) {
        let (Scratch { draws, to, .. }, salt, first, blend) = (scratch, channel.salt, codes[0], Blend::new());
        for lane in padded(legs.len) {
            draws[lane] = uniform_of(wait(legs.key[lane] ^ salt));
        }
        masses(&mut draws[padded(legs.len)], &self.total[..]);
        for lane in padded(legs.len) {
            let valid = self.total[lane] < f64::INFINITY;
            let time = legs.from[lane] + either(valid, draws[lane], 0.0);
            let set = seekers.has(lane) & (time < to[lane]);
            blend.float(&mut self.time[lane], set, time);
            blend.bits(&mut self.code[lane], set, either(valid, first, first | FAULT));
            draws[lane] = either(set & valid, self.total[lane], f64::NAN);
        }
        if codes.len() == 1 {
            return;
        }
        let levels = draws;
        for lane in padded(legs.len) {
            levels[lane] *= share(legs.key[lane] ^ salt);
        }
        // The event is the last member with a rate that starts at or under the level.
        for (member, &code) in codes.iter().enumerate() {
            let rates = self.fixed.output(member);
            for lane in padded(legs.len) {
                let possible = rates[lane] > 0.0;
                blend.bits(&mut self.code[lane], possible & (levels[lane] >= 0.0), code);
                levels[lane] -= if possible { rates[lane] } else { 0.0 };
            }
        }
    }

    /// What turns the time into one of the channel's clocks.
    #[inline(always)]
    fn offsets(fixed: &Columns, channel: &Channel, clock: usize, legs: Legs) -> impl Fn(usize) -> f64 {
        let offsets = &fixed.output(OFFSETS + clock)[..LANES];
        // A test in the loop would become a masked load, which is slow on AMD processors.
        let births = if channel.clocks[clock].from_birth { &legs.fields[BIRTH] } else { black_box(Lanes::ZEROS) };
        move |lane| offsets[lane] - births[lane]
    }

    /// Readies the search of every lane: its stretch of the first clock, and its envelope.
    #[inline(always)]
    fn aim(&self, channel: &Channel, number: u64, legs: Legs, scratch: &mut Scratch) {
        let Scratch { search, to, .. } = scratch;
        let (paging, factor) = (channel.paging, self.fixed.output(FACTOR));
        let offset = Self::offsets(&self.fixed, channel, 0, legs);
        for lane in padded(legs.len) {
            let start = either(legs.renew[lane] == number, self.clock[lane], legs.from[lane] + offset(lane));
            (search.start[lane], search.end[lane]) = (start, to[lane] + offset(lane));
        }
        search.start_keys(legs.len, &paging, factor);
        for other in (1..channel.clocks.len()).map(|clock| Self::offsets(&self.fixed, channel, clock, legs)) {
            search.extend_keys(
                legs.len,
                #[inline(always)]
                |lane| paging.clock_part(other(lane) - offset(lane)),
            );
        }
        for param in 0..channel.tokens + channel.params - channel.discrete {
            let values = &self.fixed.output(OFFSETS + channel.clocks.len() + param)[..LANES];
            search.extend_keys(legs.len, |lane| Paging::param_part(values[lane], param < channel.tokens));
        }
        search.draw(legs, (channel.salt, paging.ruler));
    }

    /// Sets alarms under rates that change with time.
    #[inline(always)]
    fn set_timed(
        &mut self,
        (channel, codes, number): (&mut Channel, &[u64], u64),
        (legs, mut seekers): (Legs, Mask),
        scratch: &mut Scratch,
        pulse: &mut Pulse,
    ) -> Result<()> {
        self.aim(channel, number, legs, scratch);
        while !seekers.is_empty() {
            let Scratch { search, to, shelf, .. } = scratch;
            let lanes = (legs, self.fixed.output(FACTOR));
            let (events, doubts) = search.try_some(&mut seekers, lanes, (channel.salt, codes.len()), shelf);
            let (offset, found, first) = (Self::offsets(&self.fixed, channel, 0, legs), &search.candidates, codes[0]);
            events.each(|k| {
                let (lane, at) = (found.lane(k), found.at[k]);
                self.time[lane] = within(at - offset(lane), legs.from[lane], to[lane]);
                (self.clock[lane], self.code[lane]) = (at, first);
            });
            if codes.len() > 1 {
                events.each(|k| self.code[found.lane(k)] = codes[found.member[k] as usize]);
            }
            drop(offset);
            for k in doubts.picks().iter() {
                self.walk((channel, codes), legs, scratch.search.candidates.lane(k), scratch, pulse)?;
            }
        }
        Ok(())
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
        if scratch.shelf.get(scratch.search.key(lane)).is_none() {
            scratch.shelf.alias(scratch.search.key(lane), channel, others, (start, factor), pulse)?;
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

/// About how much memory a tape takes, with the registers of an evaluator.
fn tape_bytes(tape: &Tape) -> usize {
    tape.initial.len() * (size_of::<Step>() + 2 * size_of::<f64>() + size_of::<Interval>())
}

/// About how much memory the [`Columns`] of a tape take.
fn column_bytes(tape: &Tape) -> usize {
    tape.initial.len() * size_of::<Lanes<f64>>()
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
