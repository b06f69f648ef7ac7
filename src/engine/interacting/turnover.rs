//! Births and deaths in a population of one class, a short window at a time.
//!
//! The living fill their slots without a gap, so a candidate needs no list to find them. Its verdict
//! is known beforehand, and all that is left to do in the order of time is to see who is alive.

use super::agenda::What;
use super::census::ALL;
use super::course::Course;
use super::living::{NONE, prefetch};
use super::plan::Plan;
use super::prospects::{AGED, Prospects, SIZE, UNCACHED, Verdict};
use super::queue::count_before;
use super::world::{Scene, World};
use crate::error::Result;
use crate::expr::column::any;
use crate::expr::graph::{BIRTH, ID, TRAITS};

/// Fewer individuals do not pay for the setting up of a window.
const FEWEST: usize = 96;

/// What has happened in a window so far.
pub struct Ledger {
    /// How many were alive at its start, and the row of the first child.
    first: (usize, usize),
    /// How many candidates of births, and of deaths, have been taken.
    taken: [usize; 2],
    /// The lanes of the births and of the deaths, and the row of `I` in each.
    lanes: [[u16; SIZE]; 2],
    rows: [[u32; SIZE]; 2],
    counts: [usize; 2],
    /// The slots of the dead, and those of the children who were not born after all.
    dead: [u32; SIZE],
    unborn: Vec<u32>,
    /// A candidate that is left to the general path, and the rows of its `I` and `J`.
    doubt: Option<(usize, [u32; 2])>,
}

pub struct Turnover {
    pub prospects: Box<Prospects>,
    ledger: Ledger,
}

impl Turnover {
    pub fn new(prospects: Box<Prospects>) -> Box<Self> {
        let (first, taken, counts, unborn, doubt) = Default::default();
        let (lanes, rows, dead) = ([[0; SIZE]; 2], [[0; SIZE]; 2], [0; SIZE]);
        Box::new(Self { prospects, ledger: Ledger { first, taken, lanes, rows, counts, dead, unborn, doubt } })
    }

    /// Whether an open candidate is accepted among this many.
    fn is_accepted(&mut self, world: &World, lane: usize, size: usize) -> bool {
        let Prospects { sources, candidates, .. } = &mut *self.prospects;
        sources.iter_mut().find(|source| source.lanes.contains(&lane)).is_some_and(|source| {
            let scale = source.scale.at(|var| world.census.total_at(var, size));
            candidates.levels[lane] < candidates.values[lane] * scale
        })
    }

    /// Takes the births up to `time`, which the deaths must have reached.
    #[inline(never)]
    fn take_births(&mut self, world: &mut World, time: f64) {
        loop {
            let (Prospects { candidates, births, .. }, ledger) = (&mut *self.prospects, &mut self.ledger);
            let (rows, (mut taken, mut count)) = (&mut world.living.rows[..], (ledger.taken[0], ledger.counts[0]));
            let mut next = None;
            for &lane in &births.lanes()[taken..] {
                let lane = usize::from(lane) % SIZE;
                let (i, j) = (rows[candidates.slots[0][lane] as usize], rows[candidates.slots[1][lane] as usize]);
                if candidates.times[lane] > time || i.max(j) == NONE || candidates.verdicts[lane] != Verdict::Sure {
                    next = Some(lane).filter(|_| candidates.times[lane] <= time);
                    break;
                }
                (ledger.lanes[0][count % SIZE], ledger.rows[0][count % SIZE]) = (lane as u16, i);
                (rows[ledger.first.0 + taken], candidates.verdicts[lane]) =
                    ((ledger.first.1 + count) as u32, Verdict::Done);
                (taken, count) = (taken + 1, count + 1);
            }
            (ledger.taken[0], ledger.counts[0]) = (taken, count);
            let Some(lane) = next else { return };
            self.take_birth(world, lane);
        }
    }

    /// Takes a birth that is not sure, or whose individuals are not alive by the last death taken.
    fn take_birth(&mut self, world: &mut World, lane: usize) {
        let (candidates, ledger) = (&self.prospects.candidates, &self.ledger);
        let is_before = |&death: &u16| candidates.times[usize::from(death)] < candidates.times[lane];
        let before = ledger.lanes[1][..ledger.counts[1]].partition_point(is_before);
        let rows = [0, 1].map(|who| {
            let slot = candidates.slots[who][lane];
            let later = ledger.dead[before..ledger.counts[1]].iter().position(|&dead| dead == slot);
            later.map_or(world.living.rows[slot as usize], |k| ledger.rows[1][before + k])
        });
        let (slot, count) = (candidates.homes[lane], ledger.counts[0]);
        let is_born = !rows.contains(&NONE)
            && match candidates.verdicts[lane] {
                Verdict::Open => self.is_accepted(world, lane, ledger.first.0 + count - before),
                Verdict::Doubt => {
                    self.ledger.doubt = Some((lane, rows));
                    false
                }
                verdict => verdict == Verdict::Sure,
            };
        let ledger = &mut self.ledger;
        ledger.taken[0] += 1;
        if !is_born {
            return ledger.unborn.push(slot);
        }
        (ledger.lanes[0][count], ledger.rows[0][count], ledger.counts[0]) = (lane as u16, rows[0], count + 1);
        world.living.rows[slot as usize] = (ledger.first.1 + count) as u32;
        self.prospects.candidates.verdicts[lane] = Verdict::Done;
    }

    /// Takes all candidates up to `time`. Returns the time at which the window has to end, if it has.
    #[inline(never)]
    fn take(&mut self, world: &mut World, time: f64) -> Option<f64> {
        let Prospects { candidates, deaths, room, .. } = &*self.prospects;
        let (end, room) = (count_before(deaths.lanes(), |&lane| candidates.times[usize::from(lane)] <= time), room[1]);
        loop {
            let (Prospects { candidates, deaths, .. }, ledger) = (&mut *self.prospects, &mut self.ledger);
            let (rows, (mut taken, mut count)) = (&mut world.living.rows[..], (ledger.taken[1], ledger.counts[1]));
            for &lane in &deaths.lanes()[taken..end.min(taken + room - count)] {
                let lane = usize::from(lane) % SIZE;
                let (i, j) = (candidates.slots[0][lane] as usize, candidates.slots[1][lane] as usize);
                let row = rows[i];
                if row.max(rows[j]) == NONE || candidates.verdicts[lane] != Verdict::Sure {
                    break;
                }
                let at = count % SIZE;
                (ledger.lanes[1][at], ledger.rows[1][at], ledger.dead[at]) = (lane as u16, row, i as u32);
                (rows[i], candidates.verdicts[lane], taken, count) = (NONE, Verdict::Done, taken + 1, count + 1);
            }
            (ledger.taken[1], ledger.counts[1]) = (taken, count);
            if count == room || taken == end {
                let last = (count == room).then(|| candidates.times[usize::from(ledger.lanes[1][count - 1])]);
                self.take_births(world, last.unwrap_or(time));
                return last;
            }
            let lane = usize::from(deaths.lanes()[taken]);
            let (now, slots) = (candidates.times[lane], [0, 1].map(|who| candidates.slots[who][lane] as usize));
            let is_dead = |slot: usize| slot < ledger.first.0 && rows[slot] == NONE;
            let is_yet_to_come = |slot: usize| {
                let births = self.prospects.births.lanes();
                let birth = slot.checked_sub(ledger.first.0).map(|k| usize::from(births[k]));
                birth.is_some_and(|birth| self.prospects.candidates.times[birth] > now)
            };
            if slots.into_iter().any(|slot| is_dead(slot) || is_yet_to_come(slot)) {
                self.ledger.taken[1] += 1;
                continue;
            }
            self.take_births(world, now);
            let (rows, size) = (slots.map(|slot| world.living.rows[slot]), self.ledger.size());
            let verdict = self.prospects.candidates.verdicts[lane];
            if rows.contains(&NONE) || verdict == Verdict::Open && !self.is_accepted(world, lane, size) {
                self.ledger.taken[1] += 1;
            } else if verdict == Verdict::Doubt {
                self.ledger.doubt = Some((lane, rows));
                return Some(now);
            } else {
                self.prospects.candidates.verdicts[lane] = Verdict::Sure;
            }
        }
    }
}

impl Ledger {
    /// How many are alive.
    fn size(&self) -> usize {
        self.first.0 + self.counts[0] - self.counts[1]
    }
}

impl Course<'_> {
    /// Takes a window of candidates. Returns whether that could be done, and would pay.
    pub fn run_turnover(&mut self) -> Result<bool> {
        let living = self.plan.world.living.len();
        let Some(mut turnover) = self.plan.turnover.take_if(|_| living >= FEWEST) else { return Ok(false) };
        // Longer windows share their setting up among more candidates, but more of those meet the dead.
        let size = (6 * living.isqrt()).min(living / 3).min(turnover.prospects.most());
        let length = turnover.prospects.lay_out(self.plan, size);
        let end = length.map(|length| self.plan.pools.window.1.min(self.time + length));
        // Where a window is a few steps of the clock, its rounding could double the candidates.
        let end = end.filter(|&end| length > Some(1024.0 * (end.next_up() - end)));
        let outcome = end.map(|end| self.turn_over(&mut turnover, end, size));
        self.plan.turnover = Some(turnover);
        Ok(outcome.transpose()?.is_some())
    }

    fn turn_over(&mut self, turnover: &mut Turnover, end: f64, size: usize) -> Result<()> {
        let (start, World { living, census, .. }) = (self.time, &mut self.plan.world);
        census.put_off(true);
        if !living.free.is_empty() {
            living.free.iter().for_each(|&slot| census.classes.insert(slot, ALL));
            self.close_gaps();
        }
        let (Turnover { prospects, ledger }, living) = (&mut *turnover, &mut self.plan.world.living);
        let (mut aged, age_max) = (0, self.job.span.age_max);
        while let Some(item) = self.agenda.pop_age_max(aged < AGED && self.agenda.next_time() <= end) {
            if living.fields[BIRTH].get(item.slot as usize).is_some_and(|birth| birth + age_max <= item.time) {
                prospects.add_aged(item.time, item.slot, self.job.age_label);
                aged += 1;
            }
        }
        ledger.first = (living.rows.len(), self.history.people.len());
        (ledger.taken, ledger.counts, ledger.doubt) = Default::default();
        ledger.unborn.clear();
        let end = prospects.draw(living, &self.plan.ranges, (start, end.min(self.agenda.next_time())), &mut self.rng);
        self.time = loop {
            let time = end.min(self.series.next);
            match turnover.take(&mut self.plan.world, time) {
                Some(cut) => break cut,
                None if time == end => break end,
                None => self.observe_turnover(turnover, time.next_up())?,
            }
        };
        let candidates = &turnover.prospects.candidates;
        for lane in (0..aged).filter(|&lane| candidates.verdicts[lane] != Verdict::Done) {
            self.agenda.push(candidates.times[lane].max(self.time), candidates.slots[0][lane], What::AgeMax);
        }
        let mut taken = 0;
        for source in &turnover.prospects.sources {
            let proposed = count_before(&candidates.times[source.lanes.clone()], |&time| time <= self.time);
            let done = candidates.verdicts[source.lanes.clone()].iter().map(|&verdict| verdict == Verdict::Done);
            self.counts.proposed[source.rule] += proposed as u64;
            self.counts.accepted[source.rule] += u64::from(done.map(u16::from).sum::<u16>());
            taken += proposed;
        }
        self.enter_turnover(turnover);
        self.check_room(self.plan.world.living.len(), 0)?;
        self.upkeep.left -= taken as isize;
        self.pass(start, taken)?;
        let Some((lane, rows)) = turnover.ledger.doubt else { return Ok(()) };
        if taken < size / 16 {
            self.rest = 16;
        }
        self.take_doubt(turnover, lane, rows)
    }

    /// Writes the ids of the children, and lists the slots of the dead and the unborn as free.
    fn take_stock(&mut self, ledger: &Ledger) {
        let (living, ids) = (&mut self.plan.world.living, &self.history.people.ids);
        let slots = ledger.first.0..ledger.first.0 + ledger.taken[0];
        if let Some(column) = living.fields[ID].get_mut(slots.clone()) {
            column.iter_mut().zip(&living.rows[slots]).for_each(|(id, &row)| *id = ids.get(row as usize) as f64);
        }
        living.free.extend_from_slice(&ledger.dead[..ledger.counts[1]]);
        living.free.extend_from_slice(&ledger.unborn);
    }

    /// Records what is observed before `time`, and leaves the state as it is.
    #[cold]
    fn observe_turnover(&mut self, Turnover { ledger, .. }: &Turnover, time: f64) -> Result<()> {
        self.take_stock(ledger);
        self.plan.world.census.fit(ledger.first.0 + ledger.taken[0]);
        let holes = std::mem::take(&mut self.plan.world.living.free);
        self.series.record_before(self.plan, (&self.history.people, &holes), time, &mut self.pulse)
    }

    /// Writes the births and deaths into the history, and brings the state up to date.
    #[inline(never)]
    fn enter_turnover(&mut self, Turnover { prospects, ledger }: &Turnover) {
        self.take_stock(ledger);
        let (candidates, living, people) =
            (&prospects.candidates, &mut self.plan.world.living, &mut self.history.people);
        let lanes =
            |kind: usize| ledger.lanes[kind][..ledger.counts[kind]].iter().map(|&lane| usize::from(lane) % SIZE);
        let rows = ledger.first.1 + ledger.counts[0];
        for &row in if ledger.first.0 > UNCACHED { &ledger.rows[1][..ledger.counts[1]] } else { &[] } {
            prefetch(&people.death, row);
            prefetch(&people.cause, row);
        }
        people.parent.extend(ledger.rows[0][..ledger.counts[0]].iter().map(|&row| people.ids.get(row as usize)));
        people.birth.extend(lanes(0).map(|lane| candidates.times[lane]));
        people.origin.extend(lanes(0).map(|lane| candidates.labels[lane]));
        people.death.resize(rows, f64::NAN);
        people.cause.resize(rows, 0);
        for (column, values) in people.traits.iter_mut().zip(&living.fields[TRAITS..]) {
            let values = &values[..];
            column.extend(lanes(0).map(|lane| values[candidates.homes[lane] as usize]));
        }
        let (deaths, causes) = (&mut people.death[..rows], &mut people.cause[..rows]);
        for (lane, &row) in lanes(1).zip(&ledger.rows[1]) {
            (deaths[row as usize], causes[row as usize]) = (candidates.times[lane], candidates.labels[lane]);
        }
        living.truncate(ledger.first.0 + ledger.taken[0]);
        self.close_gaps();
        let Plan { world, pools, ranges, .. } = &mut *self.plan;
        world.census.catch_up();
        world.census.put_off(false);
        pools.recount(&world.census);
        pools.resize(ALL, &world.census, ranges);
    }

    /// Moves the last of the living into the free slots. The census must hold the first slots, free or not.
    fn close_gaps(&mut self) {
        let (World { living, census, .. }, agenda) = (&mut self.plan.world, &mut self.agenda);
        let (searched, age_max, now) = (self.searched, self.job.span.age_max, self.time);
        living.close_gaps(|living, moved, left| {
            let births = living.fields[BIRTH].get(left..).unwrap_or_default();
            if any(births, |birth| birth + age_max <= searched) {
                let due = moved.iter().map(|&slot| (living.get(slot, BIRTH) + age_max, slot));
                due.filter(|due| due.0 <= searched).for_each(|due| agenda.push(due.0.max(now), due.1, What::AgeMax));
            }
        });
        census.fit(living.len());
    }

    /// Takes a candidate by the general path. Its individuals may have moved, and are found by their rows.
    #[cold]
    fn take_doubt(&mut self, Turnover { prospects, .. }: &Turnover, lane: usize, rows: [u32; 2]) -> Result<()> {
        let (living, candidates) = (&self.plan.world.living, &prospects.candidates);
        let slots = [0, 1].map(|who| match candidates.slots[who][lane] {
            slot if living.rows.get(slot as usize) == Some(&rows[who]) => Some(slot),
            _ => living.rows.iter().position(|&row| row == rows[who]).map(|slot| slot as u32),
        });
        let source = prospects.sources.iter().find(|source| source.lanes.contains(&lane));
        let (Some(source), [Some(i), Some(j)]) = (source, slots) else { return Ok(()) };
        // The common factor of a pair holds the number of partners.
        let level = candidates.levels[lane] * source.others.map_or(1.0, |_| living.len() as f64);
        if self.test(ALL, source.term, Scene { j, ..Scene::new(i, self.time) }, level)? {
            self.happen_with(source.rule, i, candidates.key(lane))?;
        }
        Ok(())
    }
}
