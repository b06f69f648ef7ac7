//! Candidates in batches, for kernels that are tested on one `J`.
//!
//! Candidates do not depend on the state while the bounds hold. So a batch is drawn over a few more
//! places than each class fills, evaluated on columns, and then committed in order. A candidate whose
//! individuals have changed in the meantime is evaluated again. The rest of a batch is dropped as soon
//! as an event outgrows what it was drawn for.

use super::census::{Census, NOBODY};
use super::course::Course;
use super::living::NONE;
use super::plan::Plan;
use super::pools::Pools;
use super::world::fill;
use crate::error::Result;
use crate::expr::column::{Columns, LANES};
use crate::expr::graph::{BIRTH, Graph, Var, Who, reads};
use crate::expr::op::Op;
use crate::expr::tape::Evaluator;
use crate::random::{below, exponential, uniform};

/// Fewer individuals change too often within a batch, and more pairs of class and term cost too much to lay out.
const MIN_LIVING: usize = 96;
const MAX_LOTS: usize = 32;
/// Slots that are this far apart share a mark, which only costs a second look.
const MARKS: usize = 1 << 14;

/// What the batch under way was drawn for, and who has changed since.
#[derive(Default)]
pub struct Lease {
    pub open: bool,
    outgrown: bool,
    /// The most members of each class, and of each roster that is drawn from.
    classes: Vec<u32>,
    rosters: Vec<(usize, usize)>,
    /// The largest common factor of each pool.
    commons: Vec<f64>,
    /// The slots touched in this batch are marked with its `number`.
    marks: Option<Box<[u8; MARKS]>>,
    number: u8,
}

impl Lease {
    #[inline(always)]
    pub fn touch(&mut self, slot: u32) {
        if let Some(marks) = &mut self.marks {
            marks[slot as usize % MARKS] = self.number;
        }
    }

    /// Notes that a class has gained a member.
    #[inline(always)]
    pub fn admit(&mut self, class: u32, census: &Census) {
        self.outgrown |= self.classes.get(class as usize).is_none_or(|&most| census.counts[class as usize] > most);
        for &(roster, most) in &self.rosters {
            self.outgrown |= census.roster(roster, NOBODY).len() > most;
        }
    }

    #[inline(always)]
    fn holds(&self, pools: &Pools) -> bool {
        let within = pools.pools.iter().zip(&self.commons).all(|(pool, &most)| (0.0..=most).contains(&pool.common));
        within && !self.outgrown
    }
}

/// The candidates of one class and term.
#[derive(Clone, Copy)]
struct Lot {
    class: u32,
    term: usize,
    pool: usize,
    rule: usize,
    /// The places among which `I` is drawn, and `J`.
    places: [usize; 2],
    /// Where its share of the total rate starts.
    start: f64,
    /// The bound on season and local factor together.
    high: f64,
}

#[derive(Clone, Copy, Default)]
struct Candidate {
    time: f64,
    level: f64,
    /// Season times local factor; NaN if it must be evaluated at its commit.
    value: f64,
    places: [u32; 2],
    slots: [u32; 2],
    lot: u32,
}

pub struct Batch {
    /// For each term, its season times its local factor, unless they read a sum or a total.
    columns: Vec<Option<Columns>>,
    lots: Vec<Lot>,
    /// Where the share of each lot but the last ends.
    ends: Vec<f64>,
    candidates: [Candidate; LANES],
    /// The candidates of each lot.
    members: Vec<[u8; LANES]>,
}

impl Batch {
    /// None where batches would not pay.
    pub fn new(graph: &mut Graph, pools: &Pools, census: &Census) -> Option<Box<Self>> {
        if census.is_grouped() || pools.terms.iter().all(|pooled| pooled.term.draws.is_none()) {
            return None;
        }
        let columns = pools.terms.iter().map(|pooled| {
            let value = graph.simplified(Op::Mul, [pooled.term.season, pooled.term.local, 0]);
            (!graph.reads(value, reads::OTHERS)).then(|| Columns::new(Evaluator::new(graph, &[value]).tape(), |_| true))
        });
        let (candidates, members) = ([Candidate::default(); LANES], vec![[0; LANES]; MAX_LOTS]);
        Some(Box::new(Self { columns: columns.collect(), lots: Vec::new(), ends: Vec::new(), candidates, members }))
    }
}

impl Course<'_> {
    /// Takes batches of candidates, as [`Course::advance`] does one; none if they would not pay now.
    pub fn run_batch(&mut self) -> Result<Option<bool>> {
        if self.plan.world.living.len() < MIN_LIVING || self.plan.world.census.counts.len() > MAX_LOTS {
            return Ok(None);
        }
        let Some(mut batch) = self.plan.batch.take() else { return Ok(None) };
        let size = (self.plan.world.living.len() / 8).clamp(32, LANES) / 8 * 8;
        let outcome = self.lay_out(&mut batch, size).map(|total| {
            self.draw(&mut batch, size, total);
            self.lease.open = true;
            let outcome = self.commit(&batch, size);
            self.lease.open = false;
            let Plan { world, pools, ranges, .. } = &mut *self.plan;
            (1..world.census.counts.len() as u32).for_each(|class| pools.resize(class, &world.census, ranges));
            outcome
        });
        self.plan.batch = Some(batch);
        outcome.transpose()
    }

    /// Sets the lease and the lots, and returns the rate of candidates.
    fn lay_out(&mut self, batch: &mut Batch, size: usize) -> Option<f64> {
        let (Plan { world, pools, .. }, lease) = (&*self.plan, &mut self.lease);
        let roomy = |count: usize| if count == 0 { 0 } else { count + size / 10 + 3 + count / 256 };
        lease.classes.clear();
        lease.classes.extend(world.census.counts.iter().map(|&count| roomy(count as usize) as u32));
        lease.classes[NOBODY as usize] = 1;
        lease.rosters.clear();
        lease.commons.clear();
        batch.lots.clear();
        let (mut total, living) = (0.0, world.living.len());
        for (number, pool) in pools.pools.iter().enumerate() {
            let roster = |term: usize| {
                pools.terms[term]
                    .term
                    .draws
                    .map(|kernel| (kernel.roster, world.census.roster(kernel.roster, NOBODY).len()))
            };
            let fewest =
                pool.terms.clone().filter_map(roster).fold(living, |fewest, roster| fewest.min(roster.1)).max(1);
            let slack = if pool.fixed { 1.0 } else { roomy(fewest) as f64 / fewest as f64 };
            lease.commons.push(pool.common * slack);
            for term in pool.terms.clone() {
                let partners = roster(term).map(|(roster, count)| (roster, roomy(count)));
                lease.rosters.extend(partners);
                for (class, &places) in (0..).zip(&lease.classes).filter(|(_, places)| **places > 0) {
                    let high = pools.bound(class, term).high * pool.season_bound.high;
                    let weight = f64::from(places) * high * lease.commons[number];
                    if weight != 0.0 {
                        let (rule, places) =
                            (pools.terms[term].term.rule, [places as usize, partners.map_or(0, |roster| roster.1)]);
                        batch.lots.push(Lot { class, term, pool: number, rule, places, start: total, high });
                        total += weight;
                    }
                }
            }
        }
        batch.ends.clear();
        batch.ends.extend(batch.lots.iter().skip(1).map(|lot| lot.start));
        (lease.outgrown, lease.number) = (false, lease.number.wrapping_add(1));
        let marks = lease.marks.get_or_insert_with(|| Box::new([0; MARKS]));
        if lease.number == 0 {
            marks.fill(0);
            lease.number = 1;
        }
        (total > 0.0 && total.is_finite() && batch.lots.len() <= MAX_LOTS && lease.holds(pools)).then_some(total)
    }

    /// Draws the candidates, and evaluates them in the present state.
    fn draw(&mut self, batch: &mut Batch, size: usize, total: f64) {
        let (mut rng, mut time, gap) = (self.rng.clone(), self.time, total.recip());
        let mut counts = [0; MAX_LOTS];
        for (k, candidate) in batch.candidates[..size].iter_mut().enumerate() {
            time += exponential(&mut rng) * gap;
            let level = uniform(&mut rng) * total;
            let lot = batch.ends.iter().map(|&end| usize::from(end <= level)).sum::<usize>() % MAX_LOTS;
            (candidate.time, candidate.level, candidate.lot) = (time, level, lot as u32);
            batch.members[lot][counts[lot] % LANES] = k as u8;
            counts[lot] += 1;
        }
        let Plan { world, pools, .. } = &*self.plan;
        let (mut slots, mut times, mut doubts) = ([[0; LANES]; 2], [0.0; LANES], [1.0; LANES]);
        for ((lot, members), count) in batch.lots.iter().zip(&batch.members).zip(counts).filter(|lot| lot.1 > 0) {
            let (members, draws) = (&members[..count], pools.terms[lot.term].term.draws);
            let own = if lot.class == NOBODY { &[NONE][..] } else { world.census.classes.members(lot.class) };
            let roster = draws.map_or(&[][..], |kernel| world.census.roster(kernel.roster, lot.class));
            let (others, share) = (draws.is_some_and(|kernel| kernel.others), (lot.places[0] as f64).recip());
            for (lane, &k) in members.iter().enumerate() {
                let candidate = &mut batch.candidates[usize::from(k) % LANES];
                let first = below(&mut rng, lot.places[0]);
                let (i, mut beyond) = (own[first.min(own.len() - 1)], first >= own.len());
                let (mut second, mut j) = (0, i);
                if let Some(last) = roster.len().checked_sub(1) {
                    second = below(&mut rng, lot.places[1]);
                    j = roster[second.min(last)];
                    beyond |= (second > last) | (others & (i == j));
                }
                (candidate.places, candidate.slots) = ([first as u32, second as u32], [i, j]);
                candidate.level = (candidate.level - lot.start) * share;
                (slots[0][lane], slots[1][lane], times[lane]) = (i, j, candidate.time);
                doubts[lane] = if beyond { f64::NAN } else { 1.0 };
            }
            let Some(columns) = batch.columns[lot.term].as_mut().filter(|_| draws.is_none() || !roster.is_empty())
            else {
                members.iter().for_each(|&k| batch.candidates[usize::from(k) % LANES].value = f64::NAN);
                continue;
            };
            columns.run(
                count,
                #[inline(always)]
                |var, out| match var {
                    Var::Field(who, field) => {
                        let values = &world.living.fields[field as usize];
                        fill(out, &slots[usize::from(who == Who::J)], |slot| values[slot as usize]);
                    }
                    Var::Age(who) => {
                        let births = &world.living.fields[BIRTH];
                        fill(out, &slots[usize::from(who == Who::J)], |slot| births[slot as usize]);
                        out.iter_mut().zip(&times).for_each(|(age, time)| *age = time - *age);
                    }
                    _ => fill(out, &times, |time| time),
                },
            );
            for ((&k, &value), &doubt) in members.iter().zip(columns.output(0)).zip(&doubts) {
                let value = if (0.0..=lot.high).contains(&value) { value * doubt } else { f64::NAN };
                batch.candidates[usize::from(k) % LANES].value = value;
            }
        }
        self.rng = rng;
    }

    /// Takes the candidates in order. Returns false if one falls past the window.
    fn commit(&mut self, batch: &Batch, size: usize) -> Result<bool> {
        let (start, mut boundary, mut taken, mut more) = (self.time, self.boundary(), 0, true);
        'candidates: for candidate in &batch.candidates[..size] {
            while !(candidate.time <= boundary) {
                more = self.agenda.next_time() <= self.plan.pools.window.1;
                if !more {
                    break 'candidates;
                }
                self.take_item()?;
                if !self.may_go_on() {
                    break 'candidates;
                }
                boundary = self.boundary();
            }
            let lot = &batch.lots[candidate.lot as usize];
            (self.time, taken) = (candidate.time, taken + 1);
            self.counts.proposed[lot.rule] += 1;
            let touched = |slot: u32| {
                self.lease.marks.as_ref().is_some_and(|marks| marks[slot as usize % MARKS] == self.lease.number)
            };
            let stale = touched(candidate.slots[0]) | touched(candidate.slots[1]);
            let value = if stale { f64::NAN } else { candidate.value * self.plan.pools.pools[lot.pool].common };
            if candidate.level >= value {
                continue;
            }
            let accepted = if value.is_nan() { self.look_again(lot, candidate)? } else { Some(candidate.slots[0]) };
            if let Some(i) = accepted {
                self.happen(lot.rule, i)?;
            }
            if !self.may_go_on() {
                break;
            }
            boundary = self.boundary();
        }
        if more && taken < size / 4 {
            self.rest = 64;
        }
        self.upkeep.left -= taken as isize;
        (0..if self.time > start { 1 } else { taken }).try_for_each(|_| self.stall.check(start, self.time))?;
        self.pulse.beat(taken).map(|()| more)
    }

    #[inline(always)]
    fn may_go_on(&self) -> bool {
        !self.stopped && !self.upkeep.is_urgent() && self.lease.holds(&self.plan.pools)
    }

    /// Whoever is at a candidate's place now, if it is accepted.
    fn look_again(&mut self, lot: &Lot, candidate: &Candidate) -> Result<Option<u32>> {
        let members = if lot.class == NOBODY { &[NONE][..] } else { self.plan.world.census.classes.members(lot.class) };
        let Some(&i) = members.get(candidate.places[0] as usize) else { return Ok(None) };
        Ok(self.test(lot.class, lot.term, (i, candidate.places[1]), candidate.level)?.then_some(i))
    }
}
