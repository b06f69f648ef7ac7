//! Drawing a batch of candidates, and judging them on columns in the present state.

use rand::Rng;

use super::census::{Census, NOBODY};
use super::lease::Lease;
use super::living::{Living, NONE};
use super::pools::Pools;
use super::world::{World, fill};
use crate::expr::column::{Columns, LANES, vectorized};
use crate::expr::graph::{BIRTH, Graph, ONE, TRAITS, Var, Who, ZERO, reads};
use crate::expr::interval::Interval;
use crate::expr::op::Op;
use crate::expr::tape::Evaluator;
use crate::math;
use crate::model::check::{Checked, Rule};
use crate::random::{key_value, mix, stream, uniform};

/// More pairs of class and term cost too much to lay out.
pub const MAX_LOTS: usize = 32;

/// What a candidate comes to, unless its individuals change first.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Verdict {
    Rejected,
    Accepted,
    /// It must be evaluated at its commit.
    Open,
}

/// What an accepted candidate does, where that needs no look at the state.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Deed {
    Death,
    /// One child, whose traits are worked out with the batch.
    Birth,
    Other,
}

/// The candidates of one class and term, by lane.
pub struct Lot {
    pub class: u32,
    pub term: usize,
    pub rule: usize,
    pub deed: Deed,
    /// The places among which `I` is drawn, and `J`.
    sizes: [usize; 2],
    /// The bound on season and local factor together, and the range of the common factor.
    high: f64,
    common: Interval,
    pub len: usize,
    pub times: [f64; LANES],
    pub levels: [f64; LANES],
    pub places: [[u32; LANES]; 2],
    pub slots: [[u32; LANES]; 2],
    pub verdicts: [Verdict; LANES],
    /// For a birth: what gives the key of each lane's event, and each child, trait by trait.
    pub key: u64,
    pub children: Vec<[f64; LANES]>,
}

/// One term on columns.
struct Tapes {
    /// Its season times its local factor, unless they read a sum or a total.
    value: Option<Columns>,
    deed: Deed,
    child: Option<Columns>,
}

pub struct Batch {
    tapes: Vec<Tapes>,
    /// The first `ends.len()` are in use.
    pub lots: Vec<Lot>,
    /// Where the share of each lot in the total rate ends.
    ends: Vec<f64>,
    /// The lot and the lane of each candidate, in the order of time.
    pub order: [[u8; 2]; LANES],
}

fn deed(graph: &Graph, rule: &Rule, nobody: bool) -> Deed {
    let is_own = |&id| !graph.reads(id, reads::SUM);
    match (&rule.spawns[..], rule.removes[0]) {
        _ if nobody || rule.partner.is_some() || !rule.updates.is_empty() => Deed::Other,
        ([], true) => Deed::Death,
        ([only], false) if only.count == ONE && only.age == ZERO && only.traits.iter().all(is_own) => Deed::Birth,
        _ => Deed::Other,
    }
}

/// The uniform number of a lane, in one of the columns of a batch.
#[inline(always)]
fn lane_uniform(key: u64, lane: usize) -> f64 {
    uniform(&mut stream(key.wrapping_add((lane as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15))))
}

impl Batch {
    /// None where batches would not pay.
    pub fn new(model: &Checked, graph: &mut Graph, pools: &Pools, census: &Census) -> Option<Box<Self>> {
        if census.is_grouped() || pools.terms.iter().all(|pooled| pooled.term.draws.is_none()) {
            return None;
        }
        let tapes = pools.terms.iter().map(|pooled| {
            let value = graph.simplified(Op::Mul, [pooled.term.season, pooled.term.local, ZERO]);
            let columns = |roots: &[_]| Columns::varying(Evaluator::new(graph, roots).tape());
            let rule = &model.rules[pooled.term.rule];
            let deed = deed(graph, rule, pooled.term.nobody);
            let child = (deed == Deed::Birth).then(|| columns(&rule.spawns[0].traits));
            Tapes { value: (!graph.reads(value, reads::OTHERS)).then(|| columns(&[value])), deed, child }
        });
        Some(Box::new(Self { tapes: tapes.collect(), lots: Vec::new(), ends: Vec::new(), order: [[0; 2]; LANES] }))
    }

    /// Lists the lots under a lease, and returns the rate of their candidates; none if that cannot be done.
    pub fn lay_out(&mut self, census: &Census, pools: &Pools, lease: &Lease) -> Option<f64> {
        self.ends.clear();
        let mut total = 0.0;
        for (term, pooled) in pools.terms.iter().enumerate() {
            let (common, season) = (lease.commons[pooled.pool], pools.pools[pooled.pool].season_bound);
            let roster = pooled.term.draws.map_or(0, |kernel| lease.places(census.roster(kernel.roster, NOBODY).len()));
            for (class, &(_, places)) in (0..).zip(&lease.classes).filter(|(_, range)| range.1 > 0) {
                let high = pools.bound(class, term).high * season.high;
                let weight = f64::from(places) * high * common.hi;
                if weight == 0.0 {
                    continue;
                } else if self.ends.len() == MAX_LOTS {
                    return None;
                } else if self.ends.len() == self.lots.len() {
                    self.lots.push(Lot::new());
                }
                let lot = &mut self.lots[self.ends.len()];
                (lot.class, lot.term, lot.rule, lot.deed) = (class, term, pooled.term.rule, self.tapes[term].deed);
                (lot.sizes, lot.high, lot.common) = ([places as usize, roster], high, common);
                total += weight;
                self.ends.push(total);
            }
        }
        (total > 0.0 && total.is_finite()).then_some(total)
    }

    /// Draws `size` candidates after `time` at the rate `total`.
    pub fn draw(&mut self, world: &World, pools: &Pools, (time, total, size): (f64, f64, usize), rng: &mut impl Rng) {
        vectorized(
            #[inline(always)]
            || {
                self.draw_times(time, total, size, rng);
                for lot in self.lots[..self.ends.len()].iter_mut().filter(|lot| lot.len > 0) {
                    let draws = pools.terms[lot.term].term.draws;
                    let own = if lot.class == NOBODY { &[NONE][..] } else { world.census.classes.members(lot.class) };
                    let roster = draws.map_or(&[][..], |kernel| world.census.roster(kernel.roster, lot.class));
                    lot.cast(0, own, rng.next_u64());
                    lot.cast(1, roster, rng.next_u64());
                    let mut tapes = Some(&mut self.tapes[lot.term]).filter(|_| draws.is_none() || !roster.is_empty());
                    let value = tapes.as_mut().and_then(|tapes| tapes.value.as_mut());
                    let others = draws.is_some_and(|kernel| kernel.others);
                    lot.judge(&world.living, value, ([own.len(), roster.len()], others), rng.next_u64());
                    if let Some(child) = tapes.and_then(|tapes| tapes.child.as_mut()) {
                        lot.conceive(&world.living, child, rng.next_u64());
                    }
                }
            },
        );
    }

    #[inline(always)]
    fn draw_times(&mut self, mut time: f64, total: f64, size: usize, rng: &mut impl Rng) {
        let (keys, size, gap) = ([rng.next_u64(), rng.next_u64()], size.min(LANES), -total.recip());
        let (mut gaps, mut levels, mut numbers) = ([0.0; LANES], [0.0; LANES], [0; LANES]);
        for k in 0..size {
            gaps[k] = math::log_of_normal(1.0 - lane_uniform(keys[0], k)) * gap;
            levels[k] = lane_uniform(keys[1], k) * total;
        }
        for &end in &self.ends[..self.ends.len() - 1] {
            (0..size).for_each(|k| numbers[k] += usize::from(end <= levels[k]));
        }
        let mut lens = [0; MAX_LOTS];
        for k in 0..size {
            let (number, lane) = (numbers[k] % MAX_LOTS, lens[numbers[k] % MAX_LOTS]);
            time += gaps[k];
            self.lots[number].times[lane % LANES] = time;
            self.order[k] = [number as u8, lane as u8];
            lens[number] = lane + 1;
        }
        self.lots.iter_mut().zip(lens).for_each(|(lot, len)| lot.len = len);
    }
}

impl Lot {
    fn new() -> Self {
        Self {
            class: NOBODY,
            term: 0,
            rule: 0,
            deed: Deed::Other,
            sizes: [0; 2],
            high: 0.0,
            common: Interval::EMPTY,
            len: 0,
            times: [0.0; LANES],
            levels: [0.0; LANES],
            places: [[0; LANES]; 2],
            slots: [[0; LANES]; 2],
            verdicts: [Verdict::Open; LANES],
            key: 0,
            children: Vec::new(),
        }
    }

    /// The lanes in use, filled up to whole vectors.
    #[inline(always)]
    fn width(&self) -> usize {
        self.len.next_multiple_of(16).min(LANES)
    }

    /// Draws the places of `I` or `J`. One beyond the `members` reads the last of them for now.
    #[inline(always)]
    fn cast(&mut self, who: usize, members: &[u32], key: u64) {
        let Some(last) = members.len().checked_sub(1) else {
            (self.places[who], self.slots[who]) = ([NONE; LANES], self.slots[0]);
            return;
        };
        let size = self.sizes[who] as f64;
        for k in 0..self.width() {
            self.places[who][k] = math::index((lane_uniform(key, k) * size).floor()) as u32;
        }
        for k in 0..self.len.min(LANES) {
            self.slots[who][k] = members[last.min(self.places[who][k] as usize)];
        }
    }

    #[inline(always)]
    fn read(&self, living: &Living, var: Var, out: &mut [f64]) {
        let slots = |who| &self.slots[usize::from(who == Who::J)];
        match var {
            Var::Field(who, field) => {
                let values = &living.fields[field as usize][..];
                fill(out, slots(who), |slot| values[slot as usize]);
            }
            Var::Age(who) => {
                let births = &living.fields[BIRTH][..];
                fill(out, slots(who), |slot| births[slot as usize]);
                out.iter_mut().zip(&self.times).for_each(|(age, time)| *age = time - *age);
            }
            _ => fill(out, &self.times, |time| time),
        }
    }

    /// Draws the levels and sets the verdicts. `lens` are the members of the class and of the roster.
    #[inline(always)]
    fn judge(&mut self, living: &Living, value: Option<&mut Columns>, (lens, others): ([usize; 2], bool), key: u64) {
        for k in 0..self.width() {
            self.levels[k] = lane_uniform(key, k) * (self.high * self.common.hi);
        }
        let Some(columns) = value else { return self.verdicts.fill(Verdict::Open) };
        columns.run(
            self.len,
            #[inline(always)]
            |var, out| self.read(living, var, out),
        );
        let (values, lens) = (&columns.output(0)[..LANES], [lens[0] as u32, (lens[1] as u32).wrapping_sub(1)]);
        for (k, &value) in values.iter().enumerate().take(self.width()) {
            let present = (self.places[0][k] < lens[0]) & (self.places[1][k] <= lens[1]);
            let sound = present & (value >= 0.0) & (value <= self.high) & !(others & (self.slots[0][k] == self.slots[1][k]));
            let sure = if sound & (self.levels[k] < value * self.common.lo) { Verdict::Accepted } else { Verdict::Open };
            self.verdicts[k] = if sound & (self.levels[k] >= value * self.common.hi) { Verdict::Rejected } else { sure };
        }
    }

    /// Works out the child of each candidate.
    #[inline(always)]
    fn conceive(&mut self, living: &Living, child: &mut Columns, key: u64) {
        child.run(
            self.len,
            #[inline(always)]
            |var, out| match var {
                Var::EventKey => (0..).zip(out).for_each(|(lane, out)| *out = key_value(mix(key, lane))),
                Var::NewcomerKey => (0..).zip(out).for_each(|(lane, out)| *out = key_value(mix(mix(key, lane), 0))),
                _ => self.read(living, var, out),
            },
        );
        self.key = key;
        self.children.resize(living.fields.len() - TRAITS, [0.0; LANES]);
        for (index, values) in self.children.iter_mut().enumerate() {
            values.copy_from_slice(child.output(index));
        }
    }
}
