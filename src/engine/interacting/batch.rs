//! Candidates in batches, for kernels that are tested on one `J`.
//!
//! Candidates do not depend on the state while the bounds hold. So a batch is drawn over a few more
//! places than each class fills, judged on columns, and then committed in order. A candidate whose
//! individuals have changed in the meantime is looked at again, and one that points at nobody is
//! rejected. The rest of a batch is dropped as soon as an event breaks its lease.
//!
//! Plain births and deaths are only noted at first, without a branch, and are entered together. The
//! dead keep their places, as holes, until something is to read the whole population.

use super::census::NOBODY;
use super::course::Course;
use super::lease::MARKS;
use super::living::NONE;
use super::lots::{Batch, MAX_LOTS, SIZE, Verdict};
use super::plan::Plan;
use super::world::Scene;
use crate::error::Result;
use crate::expr::graph::{BIRTH, ENTRY, ID, TRAITS};

/// Fewer individuals change too often within a batch.
const MIN_LIVING: usize = 96;

/// The lanes of the births and of the deaths that are noted.
struct Notes {
    lanes: [[u8; SIZE]; 2],
    counts: [usize; 2],
    /// How many deaths have been entered.
    buried: usize,
    /// The slot of each death.
    holes: [u32; SIZE],
}

impl Course<'_> {
    /// Takes a batch of candidates, as [`Course::advance`] does one; none if that would not pay now.
    pub fn run_batch(&mut self) -> Result<Option<bool>> {
        let Plan { world, pools, ranges, lease, batch, lazy, .. } = &mut *self.plan;
        let living = world.living.len();
        let size = (4 * living.isqrt()).min(SIZE) / 32 * 32;
        let pays = living >= MIN_LIVING && world.census.counts.len() <= MAX_LOTS;
        let lay_out = |batch: &mut Box<Batch>| {
            lease.renew(&world.census, size, living);
            batch.lay_out(pools, lease)
        };
        let Some(mut batch) = batch.take_if(|batch| pays && Some(batch).is_some_and(lay_out)) else { return Ok(None) };
        batch.draw((world, pools, ranges), lease, (self.time, size), &mut self.rng);
        lease.open = true;
        world.census.put_off(*lazy);
        let mut notes = Notes { lanes: [[0; SIZE]; 2], counts: [0; 2], buried: 0, holes: [0; SIZE] };
        let outcome =
            self.commit(&batch, size, &mut notes).and_then(|more| self.close_ranks(&batch, &mut notes).map(|()| more));
        let Plan { world, pools, ranges, lease, .. } = &mut *self.plan;
        lease.open = false;
        world.census.put_off(false);
        (1..world.census.counts.len() as u32).for_each(|class| pools.resize(class, &world.census, ranges));
        self.plan.batch = Some(batch);
        outcome.map(Some)
    }

    /// Takes the candidates in order. Returns false if one falls past the window.
    fn commit(&mut self, batch: &Batch, size: usize, notes: &mut Notes) -> Result<bool> {
        let (start, order, times) = (self.time, &batch.order[..size], &batch.candidates.times);
        let (mut taken, mut more, mut limit, mut end) = (0, true, f64::NAN, 0);
        while taken < size && self.may_go_on() {
            let boundary = self.boundary().min(self.series.next);
            if boundary != limit {
                (limit, end) =
                    (boundary, order.partition_point(|&lane| times[usize::from(lane)] <= boundary).max(taken));
            }
            let [up, down] = self.plan.lease.budget(&self.plan.world.census);
            let sifted = self.sift(batch, &order[taken..end], [up, down], notes);
            taken += sifted;
            if sifted > 0 {
                self.time = times[usize::from(order[taken - 1])];
            }
            let Some(&lane) = order.get(taken) else { break };
            if notes.counts[0] >= up || notes.counts[1] >= down {
                self.close_ranks(batch, notes)?;
                if self.plan.lease.budget(&self.plan.world.census).contains(&0) {
                    break;
                }
            } else if taken < end {
                (self.time, taken) = (times[usize::from(lane)], taken + 1);
                self.look_again(batch, lane, notes)?;
            } else if self.series.next < self.boundary() {
                self.observe_within(batch, times[usize::from(lane)].min(self.boundary()), notes)?;
            } else if self.agenda.next_time() <= self.plan.pools.window.1 {
                self.take_item_within(batch, notes)?;
            } else {
                more = false;
                break;
            }
        }
        batch.lots.iter().for_each(|lot| self.counts.proposed[lot.rule] += lot.lanes.len() as u64);
        let rule = |lane: u8| batch.lots[usize::from(batch.candidates.lots[usize::from(lane)])].rule;
        order[taken..].iter().for_each(|&lane| self.counts.proposed[rule(lane)] -= 1);
        if more && taken < size / 8 {
            self.rest = 64;
        }
        self.upkeep.left -= taken as isize;
        self.pass(start, taken).map(|()| more)
    }

    /// Notes plain births and deaths up to the first candidate that is neither that nor rejected, or
    /// until the `budget` of either is spent. Returns how many candidates it took.
    #[inline(never)]
    fn sift(&mut self, batch: &Batch, order: &[u8], budget: [usize; 2], notes: &mut Notes) -> usize {
        let (marks, number, candidates) = (&mut *self.plan.lease.marks, self.plan.lease.number, &batch.candidates);
        let ([mut births, mut deaths], mut taken) = (notes.counts, 0);
        for &lane in order {
            let [i, j] = [0, 1].map(|who| candidates.slots[who][usize::from(lane)] as usize % MARKS);
            let verdict = candidates.verdicts[usize::from(lane)];
            if marks[i] == number
                || marks[j] == number
                || verdict > Verdict::Death
                || births >= budget[0]
                || deaths >= budget[1]
            {
                break;
            }
            marks[std::hint::select_unpredictable(verdict == Verdict::Death, i, MARKS)] = number;
            (notes.lanes[0][births % SIZE], notes.lanes[1][deaths % SIZE]) = (lane, lane);
            (births, deaths, taken) = (births + (verdict as usize & 1), deaths + (verdict as usize >> 1), taken + 1);
        }
        notes.counts = [births, deaths];
        taken
    }

    #[inline(always)]
    fn may_go_on(&mut self) -> bool {
        if !self.plan.lazy {
            self.plan.lease.follow(&self.plan.world.census);
        }
        !(self.stopped | self.upkeep.is_urgent() | self.plan.lease.broken)
    }

    /// Enters the births and deaths that are noted. Nobody changes place.
    #[inline(never)]
    fn enter(&mut self, batch: &Batch, notes: &mut Notes) -> Result<()> {
        let (Plan { world, updates, .. }, people, candidates) =
            (&mut *self.plan, &mut self.history.people, &batch.candidates);
        let rule = |lane: usize| batch.lots[usize::from(candidates.lots[lane])].rule;
        let born = &notes.lanes[0][..std::mem::take(&mut notes.counts[0])];
        let (lanes, first) = (|| born.iter().map(|&lane| usize::from(lane)), people.len());
        let parents =
            lanes().map(|lane| people.ids.get(world.living.rows[candidates.slots[0][lane] as usize] as usize));
        people.parent.extend(parents);
        people.birth.extend(lanes().map(|lane| candidates.times[lane]));
        people.death.resize(first + born.len(), f64::NAN);
        people.cause.resize(first + born.len(), 0);
        people.origin.extend(lanes().map(|lane| {
            self.counts.accepted[rule(lane)] += 1;
            self.job.label_of[rule(lane)]
        }));
        for (column, values) in people.traits.iter_mut().zip(&candidates.children) {
            column.extend(lanes().map(|lane| values[lane]));
        }
        let mut slots = [0; SIZE];
        world.living.add_all(first as u32, &mut slots[..born.len()]);
        for (field, column) in world.living.fields.iter_mut().enumerate().filter(|(_, column)| !column.is_empty()) {
            let (column, places) = (&mut column[..], slots.iter().map(|&slot| slot as usize));
            match field {
                BIRTH | ENTRY => places.zip(lanes()).for_each(|(slot, lane)| column[slot] = candidates.times[lane]),
                ID => places.zip(first..people.len()).for_each(|(slot, row)| column[slot] = people.ids.get(row) as f64),
                _ => {
                    let values = &candidates.children[field - TRAITS];
                    places.zip(lanes()).for_each(|(slot, lane)| column[slot] = values[lane]);
                }
            }
        }
        slots
            .iter()
            .zip(lanes())
            .for_each(|(&slot, lane)| world.census.enroll(&world.living, slot, candidates.classes[lane]));

        for k in std::mem::replace(&mut notes.buried, notes.counts[1])..notes.counts[1] {
            let lane = usize::from(notes.lanes[1][k % SIZE]);
            let slot = candidates.slots[0][lane];
            if *updates {
                world.living.write_back(slot, people);
            }
            let row = std::mem::replace(&mut world.living.rows[slot as usize], NONE) as usize;
            (people.death[row], people.cause[row]) = (candidates.times[lane], self.job.label_of[rule(lane)]);
            self.counts.accepted[rule(lane)] += 1;
            self.agenda.cancel(slot);
            notes.holes[k % SIZE] = slot;
        }
        self.check_room(self.plan.world.living.len() - notes.buried, 0)
    }

    /// Enters all that is noted and fills the holes, so that the state is whole.
    #[inline(never)]
    fn close_ranks(&mut self, batch: &Batch, notes: &mut Notes) -> Result<()> {
        self.enter(batch, notes)?;
        let Plan { world, pools, lease, .. } = &mut *self.plan;
        for &slot in &notes.holes[..notes.buried] {
            world.census.discharge(&world.living, slot, |moved| lease.touch(moved));
            world.living.remove(slot);
        }
        (notes.counts[1], notes.buried) = (0, 0);
        if world.census.catch_up() {
            pools.recount(&world.census);
        }
        Ok(())
    }

    /// Records what is observed before `time`. The holes stay, for the places must not depend on what is observed.
    #[cold]
    fn observe_within(&mut self, batch: &Batch, time: f64, notes: &mut Notes) -> Result<()> {
        self.enter(batch, notes)?;
        self.series.record_before(
            self.plan,
            (&self.history.people, &notes.holes[..notes.buried]),
            time,
            &mut self.pulse,
        )
    }

    fn take_item_within(&mut self, batch: &Batch, notes: &mut Notes) -> Result<()> {
        if self.agenda.is_about_age() {
            self.enter(batch, notes)?
        } else {
            self.close_ranks(batch, notes)?
        }
        self.take_item()
    }

    /// Takes a candidate by the general path, with whoever is at its places now.
    #[inline(never)]
    fn look_again(&mut self, batch: &Batch, lane: u8, notes: &mut Notes) -> Result<()> {
        let (candidates, lane) = (&batch.candidates, usize::from(lane));
        let lot = &batch.lots[usize::from(candidates.lots[lane])];
        let draws = self.plan.pools.terms[lot.term].term.draws;
        let members = |plan: &'_ Plan, who: usize| -> (usize, Option<u32>) {
            let members = match draws.filter(|_| who == 1) {
                Some(kernel) => plan.world.census.roster(kernel.roster, lot.class),
                None if lot.class == NOBODY || who == 1 => &[NONE],
                None => plan.world.census.classes.members(lot.class),
            };
            (members.len(), members.get(candidates.places[who][lane] as usize).copied())
        };
        if (0..2).any(|who| candidates.places[who][lane] as usize >= members(self.plan, who).0 + notes.counts[0]) {
            return Ok(());
        }
        self.enter(batch, notes)?;
        let is_there = |&slot: &u32| slot == NONE || self.plan.world.living.rows[slot as usize] != NONE;
        let [Some(i), Some(j)] = [0, 1].map(|who| members(self.plan, who).1.filter(is_there)) else { return Ok(()) };
        if !lot.own {
            self.close_ranks(batch, notes)?;
        } else if self.plan.world.census.catch_up() {
            self.plan.pools.recount(&self.plan.world.census);
        }
        let level = candidates.levels[lane] * members(self.plan, 1).0 as f64;
        if !self.test(lot.class, lot.term, Scene { j, ..Scene::new(i, self.time) }, level)? {
            return Ok(());
        } else if lot.deed == Verdict::Accepted {
            self.close_ranks(batch, notes)?;
        }
        self.happen_with(lot.rule, i, candidates.key(lane))
    }
}
