//! What may happen in a short window to a population of one class: its candidates, judged on columns.
//!
//! Nobody's traits change, so neither a verdict nor a child depends on who dies. Every child who may
//! be born gets a slot after the living, and only then are the deaths drawn, over all those slots.

use std::ops::Range;

use rand::Rng;

use super::census::ALL;
use super::living::{Living, NONE, prefetch};
use super::lots::{Verdict as Deed, deed};
use super::plan::Plan;
use super::points::Points;
use super::pools::LOOSE;
use super::queue::{Queue, padded};
use super::ranges::Ranges;
use super::world::{fill, gather};
use crate::engine::Job;
use crate::expr::column::{Columns, LANES, any, vectorized};
use crate::expr::graph::{BIRTH, ENTRY, ID, TRAITS, Var, Who, ZERO, reads};
use crate::expr::interval::Interval;
use crate::expr::op::Op;
use crate::expr::tape::Evaluator;
use crate::random::{LongStream, WideStream, key_value, mix, rough_uniform_of, split};

/// The most candidates that a window is expected to hold, and the most deaths at `age_max` in one.
const EXPECTED: usize = 512;
pub const AGED: usize = 64;
/// The lanes. The chance that a window needs more is under 1e-45.
pub const SIZE: usize = 1024;
/// More individuals than this do not stay in the processor's cache.
pub const UNCACHED: usize = 1 << 14;
const MAX_SOURCES: usize = 64;

/// What a candidate comes to if its individuals are alive. The lowest bit says that it needs a look.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Verdict {
    Rejected = 0,
    Sure = 1,
    /// It depends on the size of the population.
    Open = 3,
    /// Its rate or its child is invalid or out of range, so it is left to the general path.
    Doubt = 5,
    Done = 7,
}

/// One term, and its candidates.
pub struct Source {
    pub term: usize,
    pub rule: usize,
    /// Whether a `J` is drawn, and if so whether it must differ from `I`.
    pub others: Option<bool>,
    /// The factor that reads the size of the population, and its range in this window.
    pub scale: Evaluator,
    range: Interval,
    /// The other factors, and their bound.
    value: Columns,
    high: f64,
    child: Option<Columns>,
    label: u16,
    pub lanes: Range<usize>,
}

pub struct Candidates {
    pub times: [f64; SIZE],
    pub levels: [f64; SIZE],
    pub values: [f64; SIZE],
    pub slots: [[u32; SIZE]; 2],
    pub labels: [u16; SIZE],
    pub verdicts: [Verdict; SIZE],
    /// For a birth: the slot of the child.
    pub homes: [u32; SIZE],
    key: u64,
    rng: WideStream,
    /// Room to work in.
    bits: [u64; SIZE],
}

pub struct Prospects {
    /// Births first.
    pub sources: Vec<Source>,
    pub candidates: Candidates,
    /// The candidates that are not rejected. The children of `births` have the slots after the living, in order.
    pub births: Queue,
    pub deaths: Queue,
    points: Points,
    /// How many lanes are taken.
    used: usize,
    /// How many may be born in the window, and how many may die.
    pub room: [usize; 2],
}

impl Source {
    /// The rate of its candidates over this many slots.
    #[inline(always)]
    fn rate(&self, slots: usize) -> f64 {
        self.high * self.range.hi * slots as f64 * if self.others.is_some() { slots as f64 } else { 1.0 }
    }
}

impl Prospects {
    /// None unless there is one class, and every term is a plain birth or death that reads no more than its size.
    pub fn new(job: &Job, Plan { graph, pools, world, updates, .. }: &mut Plan) -> Option<Box<Self>> {
        if !world.census.is_one_list() || *updates || pools.terms.len() > MAX_SOURCES {
            return None;
        }
        let sources = pools.terms.iter().enumerate().map(|(number, pooled)| {
            let (term, rule) = (pooled.term, &job.model.rules[pooled.term.rule]);
            let value = graph.simplified(Op::Mul, [term.season, term.local, ZERO]);
            let child = match deed(graph, rule, [!term.nobody; 2]) {
                Deed::Birth => Some(&rule.spawns[0].traits[..]),
                Deed::Death => None,
                _ => return None,
            };
            // A child has no id until it is known who else is born.
            let vars = graph.vars(&[&[value], child.unwrap_or_default()].concat());
            if graph.reads(value, reads::OTHERS)
                || vars.iter().any(|var| matches!(var, Var::Field(_, field) if *field as usize == ID))
            {
                return None;
            }
            let columns = |roots: &[_]| Columns::varying(Evaluator::new(graph, roots).tape());
            Some(Source {
                term: number,
                rule: term.rule,
                others: term.draws.map(|kernel| kernel.others),
                scale: Evaluator::new(graph, &[term.scale]),
                range: Interval::EMPTY,
                value: columns(&[value]),
                high: 0.0,
                child: child.map(columns),
                label: job.label_of[term.rule],
                lanes: 0..0,
            })
        });
        let mut sources = sources.collect::<Option<Vec<_>>>()?;
        sources.sort_by_key(|source| source.child.is_none());
        let candidates = Candidates {
            times: [0.0; SIZE],
            levels: [0.0; SIZE],
            values: [0.0; SIZE],
            slots: [[0; SIZE]; 2],
            labels: [0; SIZE],
            verdicts: [Verdict::Rejected; SIZE],
            homes: [0; SIZE],
            key: 0,
            rng: WideStream::new(0),
            bits: [0; SIZE],
        };
        let (births, deaths, points) = (Queue::EMPTY, Queue::EMPTY, Points::new(0));
        Some(Box::new(Self { sources, candidates, births, deaths, points, used: 0, room: [0; 2] }))
    }

    /// Starts its random streams afresh.
    pub fn start(&mut self, key: u64) {
        (self.points, self.candidates.rng) = (Points::new(mix(key, 0)), WideStream::new(mix(key, 1)));
    }

    /// The most candidates to ask for. Each source may waste seven lanes, so many leave room for fewer.
    pub fn most(&self) -> usize {
        EXPECTED - 5 * self.sources.len().saturating_sub(8)
    }

    /// Sets the bounds for about `size` candidates. Returns the length of the window, if there is one.
    pub fn lay_out(&mut self, Plan { world, pools, .. }: &Plan, size: usize) -> Option<f64> {
        let (living, mut rates) = (world.living.len(), [0.0; 2]);
        for source in &mut self.sources {
            let (pool, local) = (&pools.pools[pools.terms[source.term].pool], pools.bound(ALL, source.term).high);
            source.high = local * pool.season_bound.high;
            rates[usize::from(source.child.is_none())] += source.high * pool.common.abs();
        }
        let unit = size as f64 / (rates[0] + rates[1]);
        self.room = rates.map(|rate| ((rate * unit) as usize + 8).min(living / 2));
        let sizes = [living - self.room[1], living + self.room[0]];
        let mut total = 0.0;
        for source in &mut self.sources {
            source.range = source.scale.over(|var| Interval::of(sizes.map(|size| world.census.total_at(var, size))));
            if source.range.nan || !(source.range.lo >= 0.0) {
                return None;
            }
            total += source.rate(sizes[1]);
        }
        (self.used, self.births.len, self.deaths.len) = (0, 0, 0);
        // A steep function of the size may have a far higher bound than it has now.
        (total > 0.0 && total.is_finite() && total <= LOOSE * pools.total()).then(|| size as f64 / total)
    }

    /// Adds a death at `age_max`. They come before [`Prospects::draw`], in the order of time.
    #[inline(always)]
    pub fn add_aged(&mut self, time: f64, slot: u32, label: u16) {
        let (Candidates { times, slots: [i, j], labels, verdicts, .. }, lane) = (&mut self.candidates, self.used);
        (times[lane], i[lane], j[lane], labels[lane], verdicts[lane]) = (time, slot, slot, label, Verdict::Sure);
        self.used += 1;
    }

    /// Draws the candidates of a window and adds the slots of the children. Returns where the window ends
    /// after all: at the last birth that there is room for, or at the first in doubt.
    pub fn draw(&mut self, living: &mut Living, ranges: &Ranges, (from, to): (f64, f64), rng: &mut LongStream) -> f64 {
        vectorized(
            #[inline(always)]
            || {
                let (len, aged) = (living.rows.len(), 0..self.used);
                let bearers = self.sources.partition_point(|source| source.child.is_some());
                self.candidates.key = rng.next_u64();
                self.candidates.verdicts[aged.end..][..8].fill(Verdict::Rejected);
                self.used = padded(aged.clone()).end;
                living.pad(self.room[0]);
                let (mut slots, mut to) = (if bearers > 0 { len + self.room[0] } else { len }, to);
                for number in 0..self.sources.len() {
                    let source = &mut self.sources[number];
                    let times = &mut self.candidates.times[self.used.min(SIZE - 8)..SIZE - 8];
                    let count = self.points.take(source.rate(slots), (from, to), times);
                    source.lanes = self.used..self.used + count;
                    self.used = padded(source.lanes.clone()).end;
                    let queue = if number < bearers { &mut self.births } else { &mut self.deaths };
                    if count > 0 {
                        self.candidates.cast(source, slots as u32);
                        let known = if number < bearers { len as u32 } else { NONE };
                        for first in source.lanes.clone().step_by(LANES) {
                            self.candidates.judge(source, first..source.lanes.end.min(first + LANES), living, known);
                        }
                        self.candidates.verdicts[source.lanes.end..][..8].fill(Verdict::Rejected);
                        queue.add(source.lanes.clone(), &self.candidates);
                    }
                    let is_last = number + 1 == bearers || number + 1 == self.sources.len();
                    for &lane in if len > UNCACHED && is_last { queue.lanes() } else { &[] } {
                        let slots = self.candidates.slots.each_ref().map(|slots| slots[usize::from(lane) % SIZE]);
                        slots.into_iter().for_each(|slot| prefetch(&living.rows, slot));
                    }
                    if number + 1 == bearers {
                        to = self.house(living, ranges, len, to);
                        slots = len + self.births.len;
                    }
                }
                self.deaths.add(aged, &self.candidates);
                to
            },
        )
    }

    /// Gives each child a slot after the first `len`, and its fields. Returns where the window ends.
    #[inline(always)]
    fn house(&mut self, living: &mut Living, ranges: &Ranges, len: usize, mut to: f64) -> f64 {
        let (candidates, births) = (&mut self.candidates, &mut self.births);
        // The positions of those that need a second look: all where `I` or `J` is a child too.
        let (mut count, late, mut lates) = (0, &mut births.scratch, 0);
        for k in 0..births.len {
            let lane = usize::from(births.lanes[k % SIZE]) % SIZE;
            if candidates.verdicts[lane] == Verdict::Doubt {
                if candidates.slots[0][lane].max(candidates.slots[1][lane]) as usize >= len + count {
                    continue;
                }
                (late[lates % SIZE], lates) = (count as u16, lates + 1);
            }
            (births.lanes[count % SIZE], candidates.homes[lane]) = (lane as u16, (len + count) as u32);
            count += 1;
            if count == self.room[0] {
                to = candidates.times[lane];
                break;
            }
        }
        let lanes = &births.lanes[..count];
        for field in [BIRTH, ENTRY] {
            let column = living.fields[field].get_mut(len..).unwrap_or_default();
            fill(column, lanes, |lane| candidates.times[usize::from(lane) % SIZE]);
        }
        let (mut own, mut is_plain) = ([0; LANES], true);
        let bearers = self.sources.partition_point(|source| source.child.is_some());
        for source in &mut self.sources[..bearers] {
            let all = if bearers > 1 { source.lanes.clone() } else { 0..count };
            for part in all.clone().step_by(LANES).map(|first| first..all.end.min(first + LANES)) {
                let lanes = if bearers > 1 {
                    let mut count = 0;
                    for lane in part {
                        // A lane without a child has a stale home, which is another's or nobody's.
                        let tenant = lanes.get((candidates.homes[lane] as usize).wrapping_sub(len));
                        own[count % LANES] = lane as u16;
                        count += usize::from(tenant == Some(&(lane as u16)));
                    }
                    &own[..count]
                } else {
                    &lanes[part]
                };
                is_plain &= candidates.conceive(source, lanes, living, ranges);
            }
        }
        if !is_plain {
            (0..count).for_each(|k| late[k] = k as u16);
            lates = count;
        }
        for &position in &late[..lates] {
            let lane = usize::from(lanes[usize::from(position)]);
            let Some(source) = self.sources.iter_mut().find(|source| source.lanes.contains(&lane)) else { continue };
            if candidates.verdicts[lane] == Verdict::Doubt && !candidates.look_again(source, lane, living, ranges) {
                (count, to) = (usize::from(position) + 1, candidates.times[lane]);
                break;
            }
        }
        births.len = count;
        to
    }
}

impl Candidates {
    /// The key of a lane's event.
    #[inline(always)]
    pub fn key(&self, lane: usize) -> u64 {
        // Whatever draws from a key mixes it first.
        self.key.wrapping_add(0xda94_2042_e4dd_58b5u64.wrapping_mul(lane as u64))
    }

    /// Draws the individuals and the level of each candidate.
    #[inline(always)]
    fn cast(&mut self, source: &Source, slots: u32) {
        let (lanes, top) = (padded(source.lanes.clone()), source.high * source.range.hi);
        let [own, others] = self.slots.each_mut().map(|slots| &mut slots[lanes.clone()]);
        let bits = &mut self.bits[..lanes.len()];
        self.rng.fill(bits);
        for ((slot, level), &bits) in own.iter_mut().zip(&mut self.levels[lanes.clone()]).zip(&*bits) {
            let (place, rest) = split(bits, slots);
            (*slot, *level) = (place, rough_uniform_of(rest) * top);
        }
        if source.others.is_some() {
            self.rng.fill(bits);
            others.iter_mut().zip(&*bits).for_each(|(slot, &bits)| *slot = split(bits, slots).0);
        } else {
            others.copy_from_slice(own);
        }
        self.labels[lanes].fill(source.label);
    }

    /// Sets the verdicts. One that reads a slot from `known` on is in doubt.
    #[inline(always)]
    fn judge(&mut self, source: &mut Source, lanes: Range<usize>, living: &Living, known: u32) {
        let (times, [i, j]) = (&self.times[lanes.start..], self.slots.each_ref().map(|slots| &slots[lanes.start..]));
        source.value.run(
            lanes.len(),
            #[inline(always)]
            |var, out| {
                let (Var::Field(who, _) | Var::Age(who)) = var else { return fill(out, times, |time| time) };
                let values = &living.fields[if let Var::Field(_, field) = var { field as usize } else { BIRTH }][..];
                gather(out, if who == Who::I { i } else { j }, values);
                if let Var::Age(_) = var {
                    out.iter_mut().zip(times).for_each(|(age, time)| *age = time - *age);
                }
            },
        );
        let (whole, Source { high, range, others, .. }) = (padded(lanes.clone()), &*source);
        let (len, mut verdicts, apart) = (whole.len().min(LANES), [Verdict::Rejected; LANES], *others == Some(true));
        let len = len.min(SIZE - lanes.start);
        let (values, levels) = (&source.value.output(0)[..len], &self.levels[lanes.start..][..len]);
        let (i, j) = (&i[..len], &j[..len]);
        for (k, verdict) in verdicts[..len].iter_mut().enumerate() {
            let sound = (values[k] >= 0.0) & (values[k] <= *high) & (i[k].max(j[k]) < known);
            let open = if levels[k] < values[k] * range.hi { Verdict::Open } else { Verdict::Rejected };
            let judged = if levels[k] < values[k] * range.lo { Verdict::Sure } else { open };
            *verdict = if apart & (i[k] == j[k]) {
                Verdict::Rejected
            } else if sound {
                judged
            } else {
                Verdict::Doubt
            };
        }
        self.verdicts[lanes.clone()].copy_from_slice(&verdicts[..lanes.len()]);
        if !range.is_point() {
            self.values[lanes.clone()].copy_from_slice(&values[..lanes.len()]);
        }
    }

    /// Writes the traits of the children. Returns false if any is invalid or out of range, and so in doubt.
    #[inline(always)]
    fn conceive(&mut self, source: &mut Source, lanes: &[u16], living: &mut Living, ranges: &Ranges) -> bool {
        let Some(child) = &mut source.child else { return true };
        let at = |lane: u16| usize::from(lane) % SIZE;
        child.run(
            lanes.len(),
            #[inline(always)]
            |var, out| match var {
                Var::Field(_, field) => {
                    let values = &living.fields[field as usize][..];
                    fill(out, lanes, |lane| values[self.slots[0][at(lane)] as usize]);
                }
                Var::Age(_) => {
                    fill(out, lanes, |lane| self.times[at(lane)] - living.get(self.slots[0][at(lane)], BIRTH));
                }
                Var::EventKey => fill(out, lanes, |lane| key_value(self.key(lane.into()))),
                Var::NewcomerKey => fill(out, lanes, |lane| key_value(mix(self.key(lane.into()), 0))),
                _ => fill(out, lanes, |lane| self.times[at(lane)]),
            },
        );
        let homes = [lanes.first(), lanes.last()].map(|lane| lane.map_or(0, |&lane| self.homes[at(lane)] as usize));
        let (block, mut is_plain) = (Some(homes[0]).filter(|first| first + lanes.len() == homes[1] + 1), true);
        for (index, column) in living.fields[TRAITS..].iter_mut().enumerate() {
            let (values, range) = (&child.output(index)[..lanes.len()], ranges.admitted(TRAITS + index));
            let (column, is_new) = (&mut column[..], |value: f64| !((range.lo <= value) & (value <= range.hi)));
            if let Some(first) = block {
                column[first..][..values.len()].copy_from_slice(values);
            } else {
                lanes.iter().zip(values).for_each(|(&lane, &value)| column[self.homes[at(lane)] as usize] = value);
            }
            if any(values, is_new) {
                let new = lanes.iter().zip(values).filter(|(_, value)| is_new(**value));
                new.for_each(|(&lane, _)| self.verdicts[at(lane)] = Verdict::Doubt);
                is_plain = false;
            }
        }
        is_plain
    }

    /// Judges a birth again, now that all children before it are known. Returns whether it is out of doubt.
    #[inline(never)]
    fn look_again(&mut self, source: &mut Source, lane: usize, living: &mut Living, ranges: &Ranges) -> bool {
        self.judge(source, lane..lane + 1, living, NONE);
        match self.verdicts[lane] {
            Verdict::Rejected => true,
            Verdict::Doubt => false,
            _ => self.conceive(source, &[lane as u16], living, ranges),
        }
    }
}
