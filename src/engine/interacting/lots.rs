//! Drawing a batch of candidates, and judging them on columns in the present state.

use std::hint::select_unpredictable;
use std::ops::Range;

use rand::Rng;

use super::census::{Census, NOBODY};
use super::lease::Lease;
use super::living::{Living, NONE};
use super::pools::{LOOSE, Pools};
use super::ranges::Ranges;
use super::terms::Term;
use super::world::{World, fill};
use crate::engine::Job;
use crate::expr::column::{Columns, LANES, any, vectorized};
use crate::expr::graph::{BIRTH, Graph, ONE, TRAITS, Var, Who, ZERO, reads};
use crate::expr::interval::Interval;
use crate::expr::op::Op;
use crate::expr::tape::Evaluator;
use crate::math;
use crate::model::check::Rule;
use crate::random::{STEP, key_value, mix, stream, uniform};

/// The most candidates in a batch: a `u8` names any.
pub const SIZE: usize = 256;
/// From this many individuals on, batches pay even where no `J` is drawn.
pub const CROWD: usize = 2048;
/// More pairs of class and term cost too much to lay out.
pub const MAX_LOTS: usize = 32;

/// What a candidate comes to, unless its individuals change first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd)]
#[repr(u8)]
pub enum Verdict {
    Rejected = 0,
    /// One child, who has been worked out and is within every range.
    Birth = 1,
    Death = 2,
    /// Any other event.
    Accepted = 3,
    /// It must be evaluated at its commit.
    Open = 4,
}

/// The candidates of one class and term.
pub struct Lot {
    pub class: u32,
    pub term: usize,
    pub rule: usize,
    /// The verdict on one that is accepted.
    pub deed: Verdict,
    /// Whether the rate of a candidate follows from its own individuals alone.
    pub own: bool,
    /// The places among which `I` is drawn, and `J`.
    sizes: [f64; 2],
    /// The bound on season and local factor together, and the range of what multiplies them.
    high: f64,
    scale: Interval,
    /// Where its share of the total rate ends.
    end: f64,
    /// The roster from which `J` is drawn.
    pub roster: Option<usize>,
    pub lanes: Range<usize>,
}

/// One term on columns.
struct Tapes {
    scale: Evaluator,
    /// The total that counts its roster.
    count: Option<Var>,
    /// Its season times its local factor, unless they read a sum or a total.
    value: Option<Columns>,
    deed: Verdict,
    label: u16,
    child: Option<Columns>,
}

/// The candidates, lot after lot.
pub struct Candidates {
    pub times: [f64; SIZE],
    pub levels: [f64; SIZE],
    pub places: [[u32; SIZE]; 2],
    pub slots: [[u32; SIZE]; 2],
    /// For a birth or a death: the row of `I`.
    pub rows: [u32; SIZE],
    pub lots: [u8; SIZE],
    pub labels: [u16; SIZE],
    pub verdicts: [Verdict; SIZE],
    /// For a birth: the child, trait by trait, and its class.
    pub children: Vec<[f64; SIZE]>,
    pub classes: [u32; SIZE],
    /// What gives the keys of the events.
    key: u64,
}

pub struct Batch {
    /// Fewer individuals change too often within a batch. A kernel gains more from columns, and so needs fewer.
    pub fewest: usize,
    tapes: Vec<Tapes>,
    pub lots: Vec<Lot>,
    pub candidates: Candidates,
    /// The lanes in the order of time.
    pub order: [u8; SIZE],
    /// Scratch space for its commit.
    pub holes: Vec<u32>,
}

pub fn deed(graph: &Graph, rule: &Rule, [bears, buries]: [bool; 2]) -> Verdict {
    let is_own = |&id| !graph.reads(id, reads::SUM);
    match (&rule.spawns[..], rule.removes[0]) {
        _ if rule.partner.is_some() || !rule.updates.is_empty() => Verdict::Accepted,
        ([], true) if buries => Verdict::Death,
        ([only], false) if bears && only.count == ONE && only.age == ZERO && only.traits.iter().all(is_own) => {
            Verdict::Birth
        }
        _ => Verdict::Accepted,
    }
}

/// The stream of a lane: one step further along that of `key` for each.
#[inline(always)]
fn lane_stream(key: u64, lane: usize) -> impl Rng {
    // Looked up, because vectors multiply 64-bit ints slowly.
    const STEPS: [u64; SIZE] = {
        let (mut steps, mut lane) = ([0; SIZE], 0);
        while lane < SIZE {
            steps[lane] = (lane as u64).wrapping_mul(STEP);
            lane += 1;
        }
        steps
    };
    stream(key.wrapping_add(STEPS[lane]))
}

impl Batch {
    /// None where batches would not pay. `bulk` says whether births, and whether deaths, may be put off.
    pub fn new(job: &Job, graph: &mut Graph, pools: &Pools, census: &Census, bulk: [bool; 2]) -> Option<Box<Self>> {
        let model = &job.model;
        let deed =
            |graph: &Graph, term: Term| deed(graph, &model.rules[term.rule], bulk.map(|bulk| bulk && !term.nobody));
        let kernel = pools.terms.iter().any(|pooled| pooled.term.draws.is_some());
        if census.is_grouped()
            || !kernel && pools.terms.iter().any(|pooled| deed(graph, pooled.term) == Verdict::Accepted)
        {
            return None;
        }
        let tapes = pools.terms.iter().map(|pooled| {
            let (term, rule) = (pooled.term, &model.rules[pooled.term.rule]);
            let value = graph.simplified(Op::Mul, [term.season, term.local, ZERO]);
            let columns = |roots: &[_]| Columns::varying(Evaluator::new(graph, roots).tape());
            let deed = deed(graph, term);
            Tapes {
                scale: Evaluator::new(graph, &[term.scale]),
                count: term.draws.and_then(|kernel| graph.as_var(kernel.count)),
                value: (!graph.reads(value, reads::OTHERS)).then(|| columns(&[value])),
                deed,
                label: job.label_of[term.rule],
                child: (deed == Verdict::Birth).then(|| columns(&rule.spawns[0].traits)),
            }
        });
        let candidates = Candidates {
            times: [0.0; SIZE],
            levels: [0.0; SIZE],
            places: [[0; SIZE]; 2],
            slots: [[0; SIZE]; 2],
            rows: [0; SIZE],
            lots: [0; SIZE],
            labels: [0; SIZE],
            verdicts: [Verdict::Open; SIZE],
            children: vec![[0.0; SIZE]; model.traits.len()],
            classes: [NOBODY; SIZE],
            key: 0,
        };
        Some(Box::new(Self {
            fewest: if kernel { 96 } else { CROWD },
            tapes: tapes.collect(),
            lots: Vec::new(),
            candidates,
            order: [0; SIZE],
            holes: Vec::new(),
        }))
    }

    /// Lists the lots under a lease. Returns whether that could be done.
    pub fn lay_out(&mut self, pools: &Pools, lease: &Lease) -> bool {
        self.lots.clear();
        let mut end = 0.0;
        for (term, (pooled, tapes)) in pools.terms.iter().zip(&mut self.tapes).enumerate() {
            let scale = tapes.scale.over(|var| lease.total(var));
            let partners = tapes.count.map_or(1.0, |count| lease.total(count).hi.floor());
            if scale.nan || !(scale.lo >= 0.0 && partners >= 0.0) {
                return false;
            }
            let (rule, deed, own) = (pooled.term.rule, tapes.deed, scale.is_point() && tapes.value.is_some());
            for (class, &(_, most)) in (0..).zip(&lease.classes).filter(|(_, range)| range.1 > 0) {
                let high = pools.bound(class, term).high * pools.pools[pooled.pool].season_bound.high;
                let (sizes, weight) = ([most.into(), partners], f64::from(most) * partners * high * scale.hi);
                if weight != 0.0 {
                    end += weight;
                    let roster = pooled.term.draws.map(|kernel| kernel.roster);
                    self.lots.push(Lot { class, term, rule, deed, own, sizes, high, scale, end, roster, lanes: 0..0 });
                }
            }
        }
        // A steep function of a total may have a far higher bound under the lease than it has now.
        end > 0.0 && end.is_finite() && end <= LOOSE * pools.total() && self.lots.len() <= MAX_LOTS
    }

    /// Draws `size` candidates after `time`.
    pub fn draw(
        &mut self,
        (world, pools, ranges): (&World, &Pools, &Ranges),
        lease: &Lease,
        (time, size): (f64, usize),
        rng: &mut impl Rng,
    ) {
        vectorized(
            #[inline(always)]
            || {
                self.draw_times(time, size.min(SIZE), rng);
                let (candidates, keys) = (&mut self.candidates, [rng.next_u64(), rng.next_u64(), rng.next_u64()]);
                candidates.key = rng.next_u64();
                for lot in &self.lots {
                    let (draws, tapes) = (pools.terms[lot.term].term.draws, &mut self.tapes[lot.term]);
                    let own = if lot.class == NOBODY { &[NONE][..] } else { world.census.classes.members(lot.class) };
                    let roster = draws.map(|kernel| world.census.roster(kernel.roster, lot.class));
                    for first in lot.lanes.clone().step_by(LANES) {
                        let lanes = first..lot.lanes.end.min(first + LANES);
                        candidates.cast(lot, lanes.clone(), (own, roster), keys);
                        let Some(value) = &mut tapes.value else { continue };
                        if lot.deed <= Verdict::Death {
                            let (rows, slots) =
                                (&mut candidates.rows[lanes.clone()], &candidates.slots[0][lanes.clone()]);
                            rows.iter_mut().zip(slots).for_each(|(row, &slot)| *row = world.living.rows[slot as usize]);
                            candidates.labels[lanes.clone()].fill(tapes.label);
                        }
                        let lens = [own.len(), roster.map_or(1, <[u32]>::len)].map(|len| len as u32);
                        let others = draws.is_some_and(|kernel| kernel.others);
                        candidates.judge(lot, lanes.clone(), (&world.living, value), (lens, others));
                        if let Some(child) = &mut tapes.child {
                            candidates.conceive(lanes, (world, ranges, lease), child);
                        }
                    }
                }
            },
        );
    }

    /// Draws the time and the lot of each candidate.
    #[inline(always)]
    fn draw_times(&mut self, mut time: f64, size: usize, rng: &mut impl Rng) {
        let Some((last, others)) = self.lots.split_last_mut() else { return };
        let (keys, gap) = ([rng.next_u64(), rng.next_u64()], -last.end.recip());
        let Candidates { times, levels, places: [numbers, _], lots, verdicts, .. } = &mut self.candidates;
        for k in 0..size {
            (levels[k], numbers[k]) = (uniform(&mut lane_stream(keys[0], k)) * last.end, 0);
        }
        let (mut next, mut start) = ([0; MAX_LOTS], 0);
        for (number, lot) in others.iter_mut().enumerate() {
            let mut later = 0;
            for k in 0..size {
                let is_later = u32::from(lot.end <= levels[k]);
                (numbers[k], later) = (numbers[k] + is_later, later + is_later);
            }
            let end = size - later as usize;
            (lot.lanes, next[(number + 1) % MAX_LOTS], start) = (start..end, end as u32, end);
        }
        last.lanes = start..size;
        // Two short loops overlap their work better than one long one.
        for (k, level) in levels.iter_mut().enumerate().take(size) {
            *level = 1.0 - uniform(&mut lane_stream(keys[1], k));
        }
        for level in &mut levels[..size] {
            *level = math::log_of_normal(*level) * gap;
        }
        if let ([_], [mut first, mut second, ..]) = (others, next) {
            // The usual two lots count in registers.
            for k in 0..size {
                let lane = select_unpredictable(numbers[k] == 0, first, second);
                time += levels[k];
                (times[lane as usize % SIZE], self.order[k]) = (time, lane as u8);
                (first, second) = (first + 1 - numbers[k], second + numbers[k]);
            }
        } else {
            for k in 0..size {
                let next = &mut next[numbers[k] as usize % MAX_LOTS];
                time += levels[k];
                (times[*next as usize % SIZE], self.order[k]) = (time, *next as u8);
                *next += 1;
            }
        }
        (0..).zip(&self.lots).for_each(|(number, lot)| lots[lot.lanes.clone()].fill(number));
        verdicts.fill(Verdict::Open);
    }
}

impl Candidates {
    /// The key of a lane's event.
    #[inline(always)]
    pub fn key(&self, lane: usize) -> u64 {
        lane_stream(self.key, lane).next_u64()
    }

    /// Draws places and levels. A place beyond the members reads the last of them for now.
    #[inline(always)]
    fn cast(&mut self, lot: &Lot, lanes: Range<usize>, (own, roster): (&[u32], Option<&[u32]>), keys: [u64; 3]) {
        // Whole vectors; the next lot writes over what is drawn past the end.
        let padded = lanes.start..(lanes.start + lanes.len().next_multiple_of(8)).min(SIZE);
        for k in padded.clone() {
            self.levels[k] = uniform(&mut lane_stream(keys[2], k)) * (lot.high * lot.scale.hi);
        }
        for (who, members) in [Some(own), roster].into_iter().enumerate() {
            let (places, [first, second]) = (&mut self.places[who], &mut self.slots);
            let Some(members @ [_, ..]) = members else {
                places[lanes.clone()].fill(0);
                second[lanes.clone()].copy_from_slice(&first[lanes.clone()]);
                continue;
            };
            for k in padded.clone() {
                places[k] = math::index((uniform(&mut lane_stream(keys[who], k)) * lot.sizes[who]).floor()) as u32;
            }
            for (slot, &place) in self.slots[who][lanes.clone()].iter_mut().zip(&places[lanes.clone()]) {
                *slot = members[(members.len() - 1).min(place as usize)];
            }
        }
    }

    #[inline(always)]
    fn read(&self, living: &Living, var: Var, first: usize, out: &mut [f64]) {
        let (slots, times) = (|who| &self.slots[usize::from(who == Who::J)][first..], &self.times[first..]);
        match var {
            Var::Field(who, field) => {
                let values = &living.fields[field as usize][..];
                fill(out, slots(who), |slot| values[slot as usize]);
            }
            Var::Age(who) => {
                let births = &living.fields[BIRTH][..];
                fill(out, slots(who), |slot| births[slot as usize]);
                out.iter_mut().zip(times).for_each(|(age, time)| *age = time - *age);
            }
            Var::EventKey => (first..SIZE).zip(out).for_each(|(lane, out)| *out = key_value(self.key(lane))),
            Var::NewcomerKey => (first..SIZE).zip(out).for_each(|(lane, out)| *out = key_value(mix(self.key(lane), 0))),
            _ => fill(out, times, |time| time),
        }
    }

    /// Sets the verdicts. `lens` are the members of the class and of the roster.
    #[inline(always)]
    fn judge(
        &mut self,
        lot: &Lot,
        lanes: Range<usize>,
        (living, value): (&Living, &mut Columns),
        (lens, others): ([u32; 2], bool),
    ) {
        value.run(
            lanes.len(),
            #[inline(always)]
            |var, out| self.read(living, var, lanes.start, out),
        );
        let len = lanes.len().next_multiple_of(8).min(SIZE - lanes.start);
        let (values, levels) = (&value.output(0)[..len], &self.levels[lanes.start..][..len]);
        let [[p, q], [i, j]] =
            [&self.places, &self.slots].map(|pair| [&pair[0][lanes.start..][..len], &pair[1][lanes.start..][..len]]);
        let mut verdicts = [Verdict::Open; LANES];
        for (k, verdict) in verdicts[..len].iter_mut().enumerate() {
            let present = (p[k] < lens[0]) & (q[k] < lens[1]) & !(others & (i[k] == j[k]));
            let sound = present & (values[k] >= 0.0) & (values[k] <= lot.high);
            let sure = if sound & (levels[k] < values[k] * lot.scale.lo) { lot.deed } else { Verdict::Open };
            *verdict = if sound & (levels[k] >= values[k] * lot.scale.hi) { Verdict::Rejected } else { sure };
        }
        self.verdicts[lanes.clone()].copy_from_slice(&verdicts[..lanes.len()]);
    }

    /// Works out the child of each candidate. One who is invalid, or new in any way, is left to the general path.
    #[inline(always)]
    fn conceive(
        &mut self,
        lanes: Range<usize>,
        (world, ranges, lease): (&World, &Ranges, &Lease),
        child: &mut Columns,
    ) {
        child.run(
            lanes.len(),
            #[inline(always)]
            |var, out| self.read(&world.living, var, lanes.start, out),
        );
        let mut defer = |lane: usize| {
            if self.verdicts[lane] == Verdict::Birth {
                self.verdicts[lane] = Verdict::Accepted;
            }
        };
        for (index, children) in self.children.iter_mut().enumerate() {
            let (values, range) = (&child.output(index)[..lanes.len()], ranges.admitted(TRAITS + index));
            children[lanes.clone()].copy_from_slice(values);
            let is_known = |value: f64| (range.lo <= value) & (value <= range.hi);
            if any(values, |value| !is_known(value)) {
                lanes.clone().filter(|&lane| !is_known(children[lane])).for_each(&mut defer);
            }
        }
        if let Some(class) = world.census.only_class() {
            return self.classes[lanes].fill(class);
        }
        for lane in lanes {
            let class = world.census.known_class(|field| self.children[field - TRAITS][lane]);
            self.classes[lane] = class;
            if class == NOBODY || lease.classes[class as usize].1 == 0 {
                defer(lane);
            }
        }
    }
}
