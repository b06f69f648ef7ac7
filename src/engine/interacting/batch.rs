//! Candidates in batches, for kernels that are tested on one `J`.
//!
//! Candidates do not depend on the state while the bounds hold. So a batch is drawn over a few more
//! places than each class fills, judged on columns, and then committed in order. A candidate whose
//! individuals have changed in the meantime is evaluated again. The rest of a batch is dropped as soon
//! as an event breaks the lease that it was drawn under.

use super::census::NOBODY;
use super::course::Course;
use super::living::NONE;
use super::lots::{Batch, Deed, Lot, MAX_LOTS, Verdict};
use super::plan::Plan;
use super::world::Scene;
use crate::error::Result;
use crate::expr::column::LANES;
use crate::population::people::Newcomer;
use crate::random::mix;

/// Fewer individuals change too often within a batch.
const MIN_LIVING: usize = 96;

impl Course<'_> {
    /// Takes a batch of candidates, as [`Course::advance`] does one; none if that would not pay now.
    pub fn run_batch(&mut self) -> Result<Option<bool>> {
        let Plan { world, pools, lease, batch, lazy, .. } = &mut *self.plan;
        let living = world.living.len();
        let size = (living / 4).clamp(32, LANES) / 16 * 16;
        let pays = living >= MIN_LIVING && world.census.counts.len() <= MAX_LOTS;
        let Some(mut batch) = batch.take_if(|_| pays && lease.renew(&world.census, pools, (size, living))) else {
            return Ok(None);
        };
        let Some(total) = batch.lay_out(&world.census, pools, lease) else {
            self.plan.batch = Some(batch);
            return Ok(None);
        };
        batch.draw(world, pools, (self.time, total, size), &mut self.rng);
        lease.open = true;
        world.census.put_off(*lazy);
        let outcome = self.commit(&batch, size);
        self.catch_up();
        let Plan { world, pools, ranges, lease, .. } = &mut *self.plan;
        lease.open = false;
        world.census.put_off(false);
        (1..world.census.counts.len() as u32).for_each(|class| pools.resize(class, &world.census, ranges));
        self.plan.batch = Some(batch);
        outcome.map(Some)
    }

    /// Brings the totals that were put off up to date, and the common factors.
    fn catch_up(&mut self) {
        let Plan { world, pools, .. } = &mut *self.plan;
        if world.census.catch_up() {
            pools.recount(&world.census);
        }
    }

    /// Takes the candidates in order. Returns false if one falls past the window.
    fn commit(&mut self, batch: &Batch, size: usize) -> Result<bool> {
        let (start, mut taken, mut more) = (self.time, 0, true);
        let mut boundary = self.boundary().min(self.series.next);
        for &[number, lane] in &batch.order[..size] {
            let (lot, lane) = (&batch.lots[usize::from(number)], usize::from(lane) % LANES);
            let (time, i) = (lot.times[lane], lot.slots[0][lane]);
            if !(time <= boundary) {
                if let Some(goes_on) = self.pass_to(time)? {
                    more = goes_on;
                    break;
                }
                boundary = self.boundary().min(self.series.next);
            }
            (self.time, taken) = (time, taken + 1);
            let stale = self.plan.lease.is_touched(i) | self.plan.lease.is_touched(lot.slots[1][lane]);
            let verdict = if stale { Verdict::Open } else { lot.verdicts[lane] };
            if verdict == Verdict::Rejected {
                continue;
            }
            match lot.deed {
                Deed::Death if verdict == Verdict::Accepted => {
                    self.counts.accepted[lot.rule] += 1;
                    self.take_out(i);
                    self.bury(i, self.job.label_of[lot.rule]);
                }
                Deed::Birth if verdict == Verdict::Accepted => self.bear(lot, lane)?,
                _ => self.look_again(lot, lane, verdict)?,
            }
            if !self.plan.lazy {
                self.settle()?;
                self.plan.lease.follow(&self.plan.pools);
            }
            if !self.may_go_on() {
                break;
            }
            boundary = boundary.min(self.agenda.next_time());
        }
        batch.order[..taken].iter().for_each(|order| self.counts.proposed[batch.lots[usize::from(order[0])].rule] += 1);
        if more && taken < size / 8 {
            self.rest = 64;
        }
        self.upkeep.left -= taken as isize;
        (0..if self.time > start { 1 } else { taken }).try_for_each(|_| self.stall.check(start, self.time))?;
        self.pulse.beat(taken).map(|()| more)
    }

    /// Takes what is on the agenda or is observed before `time`. If that ends the batch, says whether the window goes on.
    #[inline(never)]
    fn pass_to(&mut self, time: f64) -> Result<Option<bool>> {
        while !(time <= self.boundary()) {
            if !(self.agenda.next_time() <= self.plan.pools.window.1) {
                return Ok(Some(false));
            }
            self.catch_up();
            self.take_item()?;
            if !self.plan.lazy {
                self.plan.lease.follow(&self.plan.pools);
            }
            if !self.may_go_on() {
                return Ok(Some(true));
            }
        }
        self.time = time;
        self.observe().map(|()| None)
    }

    #[inline(always)]
    fn may_go_on(&self) -> bool {
        !(self.stopped | self.upkeep.is_urgent() | self.plan.lease.broken)
    }

    /// Adds the child that was worked out with the batch.
    #[inline(always)]
    fn bear(&mut self, lot: &Lot, lane: usize) -> Result<()> {
        self.values.clear();
        self.values.extend(lot.children.iter().map(|values| values[lane]));
        if self.values.iter().any(|value| value.is_nan()) {
            // The same draws again, for the error.
            return self.work_out(lot.rule, Scene::new(lot.slots[0][lane], self.time), mix(lot.key, lane as u64));
        }
        let (people, origin) = (&mut self.history.people, self.job.label_of[lot.rule]);
        let (row, parent) = (people.len(), people.ids.get(self.plan.world.living.rows[lot.slots[0][lane] as usize] as usize));
        people.push(&Newcomer { birth: self.time, entry: f64::NAN, parent, origin, traits: &self.values });
        self.counts.accepted[lot.rule] += 1;
        self.check_room(self.plan.world.living.len() + 1, 0)?;
        self.join(row as u32)
    }

    /// Takes a candidate by the general path.
    #[inline(never)]
    fn look_again(&mut self, lot: &Lot, lane: usize, verdict: Verdict) -> Result<()> {
        let members = if lot.class == NOBODY { &[NONE][..] } else { self.plan.world.census.classes.members(lot.class) };
        let Some(&i) = members.get(lot.places[0][lane] as usize) else { return Ok(()) };
        self.catch_up();
        if verdict == Verdict::Accepted || self.test(lot.class, lot.term, (i, lot.places[1][lane]), lot.levels[lane])? {
            self.happen(lot.rule, i)?;
        }
        Ok(())
    }
}
