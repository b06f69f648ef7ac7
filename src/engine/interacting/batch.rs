//! Candidates in batches, for kernels that are tested on one `J` and for plain births and deaths.
//!
//! Candidates do not depend on the state while the bounds hold. So a batch is drawn over a few more
//! places than each class fills, judged on columns, and then committed in order. A candidate whose
//! individuals have changed in the meantime is looked at again, and one that points at nobody is
//! rejected. The rest of a batch is dropped as soon as an event breaks its lease.
//!
//! Plain births and deaths are only noted at first, without a branch, and are entered together. The
//! dead keep their places, as holes, until something is to read the whole population.

use super::agenda::Item;
use super::census::NOBODY;
use super::course::Course;
use super::lease::MARKS;
use super::living::NONE;
use super::lots::{Batch, SIZE, Verdict};
use super::plan::Plan;
use super::world::{Scene, World};
use crate::error::Result;
use crate::expr::graph::{ID, TRAITS};

/// The lanes of the births and of the deaths that are noted.
struct Notes {
    lanes: [[u8; SIZE]; 2],
    counts: [usize; 2],
    /// How many of each the lease allows. Entering one spends it, so that it does not matter when that is done.
    budget: [usize; 2],
    /// The slots of the dead who have been entered.
    holes: Vec<u32>,
    /// 1 for each lane that has been entered.
    entered: [u8; SIZE],
}

impl Notes {
    /// How many more events of either kind can be noted.
    #[inline(always)]
    fn spare(&self) -> usize {
        self.budget[0].saturating_sub(self.counts[0]).min(self.budget[1].saturating_sub(self.counts[1]))
    }

    /// Whether the death of someone is noted and not yet entered.
    #[inline(always)]
    fn is_dying(&self, batch: &Batch, slot: u32) -> bool {
        self.lanes[1][..self.counts[1]].iter().rev().any(|&lane| batch.candidates.slots[0][usize::from(lane)] == slot)
    }
}

/// Those among whom `I` is drawn, and `J`; the one `NONE` where there is no such individual.
#[inline(always)]
fn members(plan: &Plan, class: u32, roster: Option<usize>) -> [&[u32]; 2] {
    let census = &plan.world.census;
    let own = if class == NOBODY { &[NONE] } else { census.classes.members(class) };
    [own, roster.map_or(&[NONE], |roster| census.roster(roster, class))]
}

impl Course<'_> {
    /// Takes a batch of candidates, as [`Course::advance`] does one; none if that would not pay now.
    pub fn run_batch(&mut self) -> Result<Option<bool>> {
        let pays = self.plan.may_batch();
        let Plan { world, pools, ranges, lease, batch, lazy, .. } = &mut *self.plan;
        let living = world.living.len();
        let size = (5 * living.isqrt()).min(living / 6).clamp(32, SIZE) / 8 * 8;
        let lay_out = |batch: &mut Box<Batch>| {
            lease.renew(&world.census, size, living);
            batch.lay_out(pools, lease)
        };
        let Some(mut batch) = batch.take_if(|batch| pays && Some(batch).is_some_and(lay_out)) else { return Ok(None) };
        batch.draw((world, pools, ranges), lease, (self.time, size), &mut self.rng);
        lease.open = true;
        world.census.put_off(*lazy);
        let mut notes = Notes {
            lanes: [[0; SIZE]; 2],
            counts: [0; 2],
            budget: lease.budget(&world.census),
            holes: std::mem::take(&mut batch.holes),
            entered: [0; SIZE],
        };
        let outcome =
            self.commit(&batch, size, &mut notes).and_then(|more| self.close_ranks(&batch, &mut notes).map(|()| more));
        for lot in &batch.lots {
            let entered = notes.entered[lot.lanes.clone()].iter().map(|&entered| u16::from(entered));
            self.counts.accepted[lot.rule] += u64::from(entered.sum::<u16>());
        }
        let Plan { world, pools, ranges, lease, .. } = &mut *self.plan;
        lease.open = false;
        world.census.put_off(false);
        (1..world.census.counts.len() as u32).for_each(|class| pools.resize(class, &world.census, ranges));
        batch.holes = notes.holes;
        batch.holes.clear();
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
                let is_before = |&lane: &u8| times[usize::from(lane)] <= boundary;
                (limit, end) = (
                    boundary,
                    if is_before(&order[size - 1]) { size } else { order.partition_point(is_before).max(taken) },
                );
            }
            let sifted = self.sift(batch, &order[taken..end], notes);
            taken += sifted;
            if sifted > 0 {
                self.time = times[usize::from(order[taken - 1])];
            }
            let Some(&lane) = order.get(taken) else { break };
            if notes.spare() == 0 {
                self.close_ranks(batch, notes)?;
                if notes.spare() == 0 {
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

    /// Notes plain births and deaths up to the first candidate that needs another look, or until the
    /// budget of either is spent. Returns how many candidates it took.
    #[inline(never)]
    fn sift(&mut self, batch: &Batch, order: &[u8], notes: &mut Notes) -> usize {
        let (candidates, mut taken) = (&batch.candidates, 0);
        loop {
            let (marks, number) = (&mut *self.plan.lease.marks, self.plan.lease.number);
            let [mut births, mut deaths] = notes.counts;
            // No candidate adds more than one, so this many cannot overspend.
            let safe = order.len().min(taken + notes.spare());
            if taken == safe {
                return taken;
            }
            for &lane in &order[taken..safe] {
                let [i, j] = [0, 1].map(|who| candidates.slots[who][usize::from(lane)] as usize % MARKS);
                let verdict = candidates.verdicts[usize::from(lane)];
                if marks[i] == number || marks[j] == number || verdict > Verdict::Death {
                    break;
                }
                marks[std::hint::select_unpredictable(verdict == Verdict::Death, i, MARKS)] = number;
                (notes.lanes[0][births % SIZE], notes.lanes[1][deaths % SIZE]) = (lane, lane);
                (births, deaths, taken) =
                    (births + (verdict as usize & 1), deaths + (verdict as usize >> 1), taken + 1);
            }
            notes.counts = [births, deaths];
            if taken < safe {
                if !self.is_void(batch, usize::from(order[taken]), notes) {
                    return taken;
                }
                taken += 1;
            }
        }
    }

    /// Whether a candidate points at an empty place, or at someone who has died.
    #[inline(always)]
    fn is_void(&self, batch: &Batch, lane: usize, notes: &Notes) -> bool {
        let Batch { candidates, lots, .. } = batch;
        let lot = &lots[usize::from(candidates.lots[lane])];
        let has_died =
            |slot: u32| self.plan.world.living.rows.get(slot as usize) == Some(&NONE) || notes.is_dying(batch, slot);
        members(self.plan, lot.class, lot.roster).into_iter().zip(&candidates.places).any(|(members, places)| {
            match members.get(places[lane] as usize) {
                Some(&slot) => self.plan.lease.is_touched(slot) && has_died(slot),
                None => places[lane] as usize >= members.len() + notes.counts[0],
            }
        })
    }

    #[inline(always)]
    fn may_go_on(&mut self) -> bool {
        if !self.plan.lazy {
            self.plan.lease.follow(&self.plan.world.census);
        }
        !(self.stopped | self.upkeep.is_urgent() | self.plan.lease.broken)
    }

    /// Enters the births and deaths that are noted. Nobody changes place.
    #[inline(always)]
    fn enter(&mut self, batch: &Batch, notes: &mut Notes) -> Result<()> {
        if notes.counts[1] > 0 {
            self.enter_deaths(batch, notes);
        }
        match std::mem::take(&mut notes.counts[0]) {
            0 => Ok(()),
            births => {
                notes.lanes[0][..births].iter().for_each(|&lane| notes.entered[usize::from(lane)] = 1);
                notes.budget[0] -= births;
                self.enter_births(batch, &notes.lanes[0][..births]);
                self.check_room(self.plan.world.living.len() - notes.holes.len(), 0)
            }
        }
    }

    #[inline(never)]
    fn enter_births(&mut self, Batch { candidates, .. }: &Batch, born: &[u8]) {
        let (World { living, census, .. }, people) = (&mut self.plan.world, &mut self.history.people);
        let (lanes, first) = (|| born.iter().map(|&lane| usize::from(lane)), people.len());
        people.parent.extend(lanes().map(|lane| people.ids.get(candidates.rows[lane] as usize)));
        people.birth.extend(lanes().map(|lane| candidates.times[lane]));
        people.death.resize(first + born.len(), f64::NAN);
        people.cause.resize(first + born.len(), 0);
        people.origin.extend(lanes().map(|lane| candidates.labels[lane]));
        for (column, values) in people.traits.iter_mut().zip(&candidates.children) {
            column.extend(lanes().map(|lane| values[lane]));
        }
        let slots = &mut [0; SIZE][..born.len()];
        living.add_all(first as u32, slots);
        for (field, column) in living.fields.iter_mut().enumerate().filter(|(_, column)| !column.is_empty()) {
            let (column, places) = (&mut column[..], slots.iter().map(|&slot| slot as usize));
            if field == ID {
                places.zip(first..).for_each(|(slot, row)| column[slot] = people.ids.get(row) as f64);
            } else {
                let values = field.checked_sub(TRAITS).map_or(&candidates.times, |index| &candidates.children[index]);
                places.zip(lanes()).for_each(|(slot, lane)| column[slot] = values[lane]);
            }
        }
        slots.iter().zip(lanes()).for_each(|(&slot, lane)| census.enroll(living, slot, candidates.classes[lane]));
    }

    #[inline(never)]
    fn enter_deaths(&mut self, Batch { candidates, .. }: &Batch, notes: &mut Notes) {
        let (living, people) = (&mut self.plan.world.living, &mut self.history.people);
        notes.budget[1] -= notes.counts[1];
        let lanes = notes.lanes[1][..std::mem::take(&mut notes.counts[1])].iter().map(|&lane| usize::from(lane));
        let (rows, deaths, causes) = (&mut living.rows[..], &mut people.death[..], &mut people.cause[..]);
        notes.holes.extend(lanes.clone().map(|lane| {
            let (slot, row) = (candidates.slots[0][lane], candidates.rows[lane] as usize);
            notes.entered[lane] = 1;
            (deaths[row], causes[row], rows[slot as usize]) = (candidates.times[lane], candidates.labels[lane], NONE);
            slot
        }));
        if self.plan.updates || self.agenda.is_personal() {
            for lane in lanes {
                living.write_back(candidates.slots[0][lane], candidates.rows[lane], people);
                self.agenda.cancel(candidates.slots[0][lane]);
            }
        }
    }

    /// Enters all that is noted and fills the holes, so that the state is whole.
    #[inline(never)]
    fn close_ranks(&mut self, batch: &Batch, notes: &mut Notes) -> Result<()> {
        self.enter(batch, notes)?;
        let Plan { world, pools, lease, .. } = &mut *self.plan;
        let holes = &notes.holes[..];
        holes.iter().for_each(|&slot| _ = world.census.discharge(&world.living, slot, |moved| lease.touch(moved)));
        world.living.free.extend_from_slice(holes);
        notes.holes.clear();
        notes.budget = lease.budget(&world.census);
        if world.census.catch_up() {
            pools.recount(&world.census);
        }
        Ok(())
    }

    /// Records what is observed before `time`. The holes stay, for the places must not depend on what is observed.
    #[cold]
    fn observe_within(&mut self, batch: &Batch, time: f64, notes: &mut Notes) -> Result<()> {
        self.enter(batch, notes)?;
        self.series.record_before(self.plan, (&self.history.people, &notes.holes[..]), time, &mut self.pulse)
    }

    /// Takes the next item of the agenda. Where deaths may be put off, one at `age_max` only leaves a hole.
    fn take_item_within(&mut self, batch: &Batch, notes: &mut Notes) -> Result<()> {
        let Some(Item { time, slot, .. }) = self.agenda.pop_age_max(self.plan.lazy) else {
            self.close_ranks(batch, notes)?;
            self.take_item()?;
            self.rebudget(notes);
            return Ok(());
        };
        (self.time, self.turn) = (time, (time, self.job.model.rules.len()));
        if self.has_reached_age_max(slot) && !(self.plan.lease.is_touched(slot) && notes.is_dying(batch, slot)) {
            // Holes stand in the order of time, whenever they were entered.
            self.enter_deaths(batch, notes);
            self.end_life(slot, self.job.age_label);
            self.plan.lease.touch(slot);
            notes.holes.push(slot);
            notes.budget[1] -= 1;
        }
        Ok(())
    }

    /// Takes a candidate that is not void by the general path, with whoever is at its places now.
    #[inline(never)]
    fn look_again(&mut self, batch: &Batch, lane: u8, notes: &mut Notes) -> Result<()> {
        let (candidates, lane) = (&batch.candidates, usize::from(lane));
        let lot = &batch.lots[usize::from(candidates.lots[lane])];
        let draws = self.plan.pools.terms[lot.term].term.draws;
        let places = [0, 1].map(|who| candidates.places[who][lane] as usize);
        let [own, others] = members(self.plan, lot.class, lot.roster);
        if places[0] >= own.len() || places[1] >= others.len() {
            self.enter(batch, notes)?;
        }
        let [own, others] = members(self.plan, lot.class, lot.roster);
        let (Some(&i), Some(&j)) = (own.get(places[0]), others.get(places[1])) else { return Ok(()) };
        if !lot.own {
            self.close_ranks(batch, notes)?;
        }
        // The common factor holds this count, however many have come and gone since.
        let count = draws.and_then(|kernel| self.plan.graph.as_var(kernel.count));
        let level =
            candidates.levels[lane] * count.map_or(1.0, |count| self.plan.world.read(Scene::new(i, self.time), count));
        if !self.test(lot.class, lot.term, Scene { j, ..Scene::new(i, self.time) }, level)? {
            return Ok(());
        } else if lot.deed == Verdict::Accepted {
            self.close_ranks(batch, notes)?;
        } else {
            self.enter(batch, notes)?;
        }
        self.happen_with(lot.rule, i, candidates.key(lane))?;
        self.rebudget(notes);
        Ok(())
    }

    /// Renews the budget after an event on the general path, before which all was entered.
    fn rebudget(&self, notes: &mut Notes) {
        let [up, down] = self.plan.lease.budget(&self.plan.world.census);
        notes.budget = [up, down.saturating_sub(notes.holes.len())];
    }
}
