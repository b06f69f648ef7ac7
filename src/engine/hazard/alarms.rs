//! The next event of one channel in every lane.

use super::channel::Channel;
use super::envelope::member_at;
use super::lanes::{LANES, Lanes, Picks, padded};
use super::shelf::{Paging, Shelf};
use super::walk::{Walk, mass};
use super::{ALL, FAULT, LETHAL, Legs, Next, Span};
use crate::engine::control::Pulse;
use crate::error::Result;
use crate::expr::column::Columns;
use crate::expr::graph::{BIRTH, Var};
use crate::expr::interval::Interval;
use crate::random::{stream, uniform};

/// The outputs of [`Channel::fixed`] for a channel with clocks.
const GATE: usize = 0;
const FACTOR: usize = 1;
const OFFSETS: usize = 2;

/// What the channels of one set of rates share.
#[derive(Clone, Default)]
pub struct Scratch {
    pub rejected: Vec<u64>,
    /// How far each lane needs to look.
    pub to: Lanes<f64>,
    /// 1 where the spare channels must serve.
    pub unfit: Lanes<u64>,
    shelf: Shelf,
    others: Vec<Interval>,
    /// Where each search starts and ends on the first clock, and the key of its envelope.
    start: Lanes<f64>,
    end: Lanes<f64>,
    envelope: Lanes<u64>,
    /// The draws of the first candidate.
    mass: Lanes<f64>,
    share: Lanes<f64>,
    /// Where the first candidate falls, and the share under which it is accepted unseen.
    at: Lanes<f64>,
    sure: Lanes<f64>,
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
    /// An offset beyond this would round the time away.
    reach: f64,
    armed: bool,
    state: Option<Box<State>>,
}

/// Whether a lane wants a new alarm from the channel `number`.
#[inline(always)]
fn wanted(legs: Legs, number: u64, lane: usize) -> bool {
    (legs.renew[lane] == ALL) | (legs.renew[lane] == number)
}

impl Alarms {
    pub fn new(channel: Channel, number: u64, span: Span) -> Self {
        let reach = 1e4 * (1.0 + span.start.abs().max(span.until.abs()));
        Self { channel, number, reach, armed: false, state: None }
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
            let moderate = (1e-100..1e100).contains(&factor[lane]) | (factor[lane] == 0.0) & !channel.underflows;
            unfit[lane] |= u64::from((gate[lane] != 0.0) & !((gate[lane] == 1.0) & moderate));
        }
        for offset in (0..channel.clocks.len()).map(|clock| state.fixed.output(OFFSETS + clock)) {
            for lane in padded(legs.len) {
                unfit[lane] |= u64::from((gate[lane] != 0.0) & !(offset[lane].abs() <= self.reach));
            }
        }
    }

    /// Sets the alarms that are wanted, and returns whether any lane has one. A `spare` channel serves the lanes
    /// that are unfit, and any other the rest.
    #[inline(always)]
    pub fn set(&mut self, legs: Legs, spare: bool, scratch: &mut Scratch, pulse: &mut Pulse) -> Result<bool> {
        let Some(state) = self.state.as_deref_mut() else { return Ok(false) };
        // While the channel is not armed, its columns do not follow the lanes.
        for lane in padded(legs.len) {
            let kept = self.armed & !wanted(legs, self.number, lane);
            state.time[lane] = if kept { state.time[lane] } else { f64::INFINITY };
        }
        let serves = |lane: usize| wanted(legs, self.number, lane) & (scratch.unfit[lane] == u64::from(spare));
        if self.channel.clocks.is_empty() {
            state.set_steady(&self.channel, legs, &scratch.to, serves);
        } else {
            let gate = state.fixed.output(GATE);
            let seekers = Picks::of(legs.len, |lane| serves(lane) & (gate[lane] != 0.0));
            if !seekers.is_empty() {
                state.set_timed(&mut self.channel, self.number, (legs, &seekers), scratch, pulse)?;
            }
        }
        self.armed = state.time[..legs.len].iter().fold(false, |any, &time| any | (time < f64::INFINITY));
        Ok(self.armed)
    }

    /// Puts the alarms that come first into `next`, and stops the search at those that are lethal.
    #[inline(always)]
    pub fn race(&self, len: usize, to: &mut Lanes<f64>, next: &mut Next) {
        let Some(State { time, code, .. }) = self.state.as_deref() else { return };
        for lane in padded(len) {
            let first = time[lane] < next.time[lane];
            next.time[lane] = if first { time[lane] } else { next.time[lane] };
            next.code[lane] = if first { code[lane] } else { next.code[lane] };
            next.channel[lane] = if first { self.number } else { next.channel[lane] };
            to[lane] = if (code[lane] & LETHAL != 0) & (time[lane] < to[lane]) { time[lane] } else { to[lane] };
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
        let (fixed, blank) = (Columns::varying(channel.fixed.tape()), Lanes::default());
        Box::new(Self { fixed, time: blank, code: Lanes::default(), clock: blank, total: blank })
    }

    /// Adds up the members of a channel without clocks.
    #[inline(always)]
    fn add_members(&mut self, channel: &mut Channel, legs: Legs, unfit: &mut Lanes<u64>) {
        self.total[padded(legs.len)].fill(0.0);
        for rates in (0..channel.members.len()).map(|member| self.fixed.output(member)) {
            for lane in padded(legs.len) {
                self.total[lane] += if (0.0..f64::INFINITY).contains(&rates[lane]) { rates[lane] } else { f64::NAN };
            }
        }
        // A rate that is negative by rounding alone is valid.
        for lane in Picks::of(legs.len, |lane| self.total[lane].is_nan()).iter() {
            let fixed = &mut channel.fixed;
            fixed.run(|var| if let Var::Field(_, field) = var { legs.fields[field as usize][lane] } else { f64::NAN });
            let rates = (0..channel.members.len()).map(|member| fixed.intensity(member).unwrap_or(f64::NAN));
            self.total[lane] = rates.sum();
            unfit[lane] |= u64::from(self.total[lane].is_nan());
        }
    }

    /// Sets alarms under rates that do not change with time.
    #[inline(always)]
    fn set_steady(&mut self, channel: &Channel, legs: Legs, to: &Lanes<f64>, serves: impl Fn(usize) -> bool) {
        let (mut levels, first) = (Lanes::<f64>::default(), channel.members[0].code);
        for lane in padded(legs.len) {
            let (rng, total, from) = (&mut stream(legs.key[lane] ^ channel.salt), self.total[lane], legs.from[lane]);
            let (time, valid) = (from + mass(rng, total), total < f64::INFINITY);
            let (time, code) = if valid { (time, first) } else { (from, first | FAULT) };
            let set = serves(lane) & (time < to[lane]) & (total != 0.0);
            self.time[lane] = if set { time } else { self.time[lane] };
            self.code[lane] = if set { code } else { self.code[lane] };
            self.clock[lane] = if set { total } else { self.clock[lane] };
            levels[lane] = if set & valid { uniform(rng) * total } else { -1.0 };
        }
        // The event is the last member with a rate that starts at or under the level.
        for (member, rate) in channel.members.iter().enumerate().filter(|_| channel.members.len() > 1) {
            let rates = self.fixed.output(member);
            for lane in padded(legs.len) {
                let possible = rates[lane] > 0.0;
                self.code[lane] = if possible & (levels[lane] >= 0.0) { rate.code } else { self.code[lane] };
                levels[lane] -= if possible { rates[lane] } else { 0.0 };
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
        let (paging, factor) = (channel.paging, self.fixed.output(FACTOR));
        let offset = Self::offsets(&self.fixed, channel, 0, legs);
        for lane in padded(legs.len) {
            let start = if legs.renew[lane] == number { self.clock[lane] } else { legs.from[lane] + offset(lane) };
            (scratch.start[lane], scratch.end[lane]) = (start, scratch.to[lane] + offset(lane));
            scratch.envelope[lane] = paging.key(start, factor[lane]);
            scratch.at[lane] = f64::INFINITY;
        }
        for lane in padded(legs.len) {
            let rng = &mut stream(legs.key[lane] ^ channel.salt);
            (scratch.mass[lane], scratch.share[lane]) = (mass(rng, factor[lane]), uniform(rng));
        }
        for other in (1..channel.clocks.len()).map(|clock| Self::offsets(&self.fixed, channel, clock, legs)) {
            for lane in padded(legs.len) {
                scratch.envelope[lane] = paging.with_clock(scratch.envelope[lane], other(lane) - offset(lane));
            }
        }
        for param in 0..channel.params {
            let values = self.fixed.output(OFFSETS + channel.clocks.len() + param);
            for lane in padded(legs.len) {
                let key = scratch.envelope[lane];
                scratch.envelope[lane] = Paging::with_param(key, values[lane], param < channel.discrete);
            }
        }
    }

    /// Sets alarms under rates that change with time.
    #[inline(always)]
    fn set_timed(
        &mut self,
        channel: &mut Channel,
        number: u64,
        (legs, seekers): (Legs, &Picks),
        scratch: &mut Scratch,
        pulse: &mut Pulse,
    ) -> Result<()> {
        self.aim(channel, number, legs, scratch);
        let members = &channel.members[..];
        for lane in seekers.iter() {
            let start = scratch.start[lane];
            let Some(envelope) = scratch.shelf.get(scratch.envelope[lane]).filter(|found| found.covers(start)) else {
                (scratch.at[lane], scratch.sure[lane]) = (start, 0.0);
                continue;
            };
            let (at, k, cell) = envelope.advance(start, scratch.mass[lane]);
            (scratch.at[lane], scratch.sure[lane], self.code[lane]) = (at, cell.sure, members[0].code);
            if members.len() > 1 && at < scratch.end[lane] {
                let level = scratch.share[lane] * cell.high;
                let (member, _, certain) = member_at(envelope.levels(k, members.len()), level);
                let sure = level < certain && !cell.is_barrier();
                (scratch.sure[lane], self.code[lane]) = (f64::from(u8::from(sure)), members[member].code);
            }
        }
        let offset = Self::offsets(&self.fixed, channel, 0, legs);
        for lane in padded(legs.len) {
            let at = if scratch.at[lane] < scratch.start[lane] { scratch.start[lane] } else { scratch.at[lane] };
            let hit = (at < scratch.end[lane]) & (scratch.share[lane] < scratch.sure[lane]);
            let time = within(at - offset(lane), legs.from[lane], scratch.to[lane]);
            self.time[lane] = if hit { time } else { self.time[lane] };
            self.clock[lane] = if hit { at } else { self.clock[lane] };
        }
        drop(offset);
        let doubtful = |lane| (scratch.at[lane] < scratch.end[lane]) & (scratch.share[lane] >= scratch.sure[lane]);
        Picks::of(legs.len, doubtful).iter().try_for_each(|lane| self.walk(channel, legs, lane, scratch, pulse))
    }

    /// Sets the alarm of a lane that the first candidate did not settle.
    #[inline(never)]
    fn walk(
        &mut self,
        channel: &mut Channel,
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
        others.extend((0..channel.params).map(|k| Interval::point(self.fixed.output(OFFSETS + clocks + k)[lane])));
        let mut walk = Walk {
            others,
            factor: self.fixed.output(FACTOR)[lane].abs(),
            end: scratch.end[lane],
            sliver: 1e-12 * (from.abs() + offset.abs()),
            rng: stream(legs.key[lane] ^ channel.salt),
            rejected: &mut scratch.rejected,
            channel,
        };
        if let Some((at, member, fault)) = walk.from(scratch.start[lane], &mut scratch.shelf, pulse)? {
            self.time[lane] = within(at - offset, from, scratch.to[lane]);
            self.code[lane] = channel.members[member].code | if fault.is_some() { FAULT } else { 0 };
            self.clock[lane] = fault.unwrap_or(at);
        }
        Ok(())
    }
}

/// `time`, put back between `from` and `to` where rounding took it out.
#[inline(always)]
fn within(time: f64, from: f64, to: f64) -> f64 {
    let time = if time > from { time } else { from };
    if time < to { time } else { to }
}
