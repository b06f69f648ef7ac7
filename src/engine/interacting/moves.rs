//! Gillespie's direct method on the sizes of a few classes. Any candidate that is no move is left to the general path.

use super::census::NOBODY;
use super::course::Course;
use super::flows::{Flow, Flows, MAX_CLASSES, MAX_FLOWS, Move};
use super::living::prefetch;
use super::plan::Plan;
use super::world::Scene;
use crate::error::Result;
use crate::expr::column::{any, vectorized};
use crate::expr::graph::Var;
use crate::random::{below, uniform};

/// Why a stretch of moves has ended.
pub enum End {
    Boundary,
    /// The rate of candidates is invalid, or it is time for upkeep or for a look at `stop`.
    Pause,
    /// A candidate that is no move, with its time.
    Other(Flow, f64),
    /// A candidate whose season is invalid.
    Doubt(Flow, f64),
}

fn reader(totals: &[f64]) -> impl Fn(Var) -> f64 + Copy {
    |var| if let Var::Total(total) = var { totals[total as usize] } else { 0.0 }
}

/// Whether the value of `stop` calls for [`Course::test_stop`].
pub fn needs_look(holds: f64, moot: bool) -> bool {
    holds == 1.0 || holds.is_nan() != moot
}

impl Course<'_> {
    /// Takes a stretch of candidates, as [`Course::advance`] does one; none if that would not pay now.
    pub fn run_moves(&mut self) -> Result<Option<bool>> {
        let Some(mut flows) = self.plan.flows.take() else { return Ok(None) };
        let (start, before, few) = (self.time, self.upkeep.left, flows.lay_out(self.plan));
        // What it costs to set a stretch up, in candidates.
        let cost = if few { 6 + flows.flows.len().pow(2) / 64 } else { 2 + flows.flows.len() / 16 };
        let end = if few {
            flows.flows.iter().any(|flow| flow.target != NOBODY).then(|| self.count_by_size(&mut flows))
        } else {
            (!self.plan.may_batch()).then(|| self.count_patches(&mut flows))
        };
        self.plan.flows = Some(flows);
        let Some(end) = end.transpose()? else { return Ok(None) };
        self.plan.world.census.changed = true;
        self.settle()?;
        let taken = (before - self.upkeep.left) as usize;
        self.pass(start, taken)?;
        // One short stretch among long ones is no reason to give up.
        let credit = (self.credit + taken).min(8 * cost).checked_sub(cost);
        (self.credit, self.rest) = credit.map_or((0, 10 * cost), |credit| (credit, 0));
        match end {
            End::Other(flow, time) => {
                self.update_movers();
                self.propose(flow.class, flow.term, time)?;
            }
            End::Doubt(flow, time) => {
                self.update_movers();
                self.reach(time)?;
                let i = self.plan.world.census.classes.members(flow.class)[0];
                self.test(flow.class, flow.term, Scene::new(i, time), f64::INFINITY)?;
            }
            _ => {}
        }
        Ok(Some(!matches!(end, End::Boundary)))
    }

    /// With their number known, the rates of a few flows stay in registers; those of many fill vectors.
    #[inline(never)]
    fn count_by_size(&mut self, flows: &mut Flows) -> Result<End> {
        let is_plain = !self.follows(flows) && flows.flows.iter().all(|flow| flow.sure == 1.0);
        let end = match flows.flows.len() {
            ..=2 if is_plain => self.count_few::<2, true>(flows),
            ..=4 if is_plain => self.count_few::<4, true>(flows),
            ..=4 => self.count_few::<4, false>(flows),
            5..=8 => self.count_many::<8>(flows),
            9..=16 => self.count_many::<16>(flows),
            17..=32 => self.count_many::<32>(flows),
            _ => self.count_many::<MAX_FLOWS>(flows),
        };
        self.name_movers(flows);
        self.count_classes();
        let Plan { world, pools, ranges, .. } = &mut *self.plan;
        (1..world.census.counts.len() as u32).for_each(|class| pools.resize(class, &world.census, ranges));
        end
    }

    #[inline(never)]
    fn count_few<const N: usize, const PLAIN: bool>(&mut self, flows: &mut Flows) -> Result<End> {
        self.count_moves::<N, PLAIN>(flows)
    }

    #[inline(never)]
    fn count_many<const N: usize>(&mut self, flows: &mut Flows) -> Result<End> {
        vectorized(
            #[inline(always)]
            || self.count_moves::<N, false>(flows),
        )
    }

    /// Whether a tape must be run after each move.
    fn follows(&self, flows: &Flows) -> bool {
        flows.linear.is_none() || self.plan.stop.is_some()
    }

    /// `PLAIN` says that there is no season and no tape to run after a move. Any call would empty those registers.
    #[inline(always)]
    fn count_moves<const N: usize, const PLAIN: bool>(&mut self, flows: &mut Flows) -> Result<End> {
        // The rate of each flow is `size * common * high`, and a move adds a row of `changes` to the first two.
        let (mut sizes, mut commons, mut highs) = ([0.0; N], [0.0; N], [0.0; N]);
        let (mut changes, census) = ([[[0.0; N]; 2]; N], &self.plan.world.census);
        if let Some((fixed, _)) = &mut flows.linear {
            fixed.run(reader(&flows.totals));
        }
        for (k, flow) in flows.flows.iter().enumerate() {
            let (fixed, total) = flows
                .linear
                .as_ref()
                .map_or((1.0, None), |(fixed, totals)| (fixed.value(flow.pool), totals[flow.pool]));
            let common = if flows.linear.is_some() { 1.0 } else { self.plan.pools.pools[flow.pool].common };
            (sizes[k], highs[k]) = (census.counts[flow.class as usize].into(), flow.high * fixed);
            commons[k] = total.map_or(common, |total| flows.totals[total as usize]);
            for (row, other) in changes.iter_mut().zip(&flows.flows) {
                let weight = |class| total.map_or(0.0, |total| census.weights(class)[total as usize]);
                row[0][k] = f64::from(i8::from(other.target == flow.class) - i8::from(other.class == flow.class));
                row[1][k] = weight(other.target) - weight(other.class);
            }
        }
        let (boundary, follows) = (self.boundary(), self.follows(flows));
        let mut counts = [0; MAX_CLASSES];
        counts.iter_mut().zip(&census.counts).for_each(|(own, &count)| *own = count);
        let (mut rng, mut now, mut left) = (self.rng.clone(), self.time, self.upkeep.left);
        let end = loop {
            let rates: [f64; N] = std::array::from_fn(|k| sizes[k] * highs[k] * commons[k]);
            // The flows stand in rows of at most 8, so that the long sums go down the columns side by side.
            let width = N.min(8);
            let mut ends: [f64; 8] = std::array::from_fn(|k| rates[k % N]);
            rates
                .chunks_exact(width)
                .skip(1)
                .for_each(|row| ends.iter_mut().zip(row).for_each(|(end, rate)| *end += rate));
            (1..width).for_each(|k| ends[k] += ends[k - 1]);
            let total = ends[width - 1];
            if left <= 0 || !(total < f64::INFINITY) || any(&rates, |rate| rate < 0.0) {
                break End::Pause;
            }
            let time = now + flows.waits.next() / total;
            if !(time <= boundary) {
                break End::Boundary;
            }
            let level = uniform(&mut rng) * total;
            let column = ends[..width - 1].iter().map(|&end| usize::from(end <= level)).sum::<usize>();
            let (mut number, mut end) = (column, if N > width && column > 0 { ends[(column - 1) % 8] } else { 0.0 });
            for row in 0..N / width - 1 {
                end += rates[(row * width + column) % N];
                number += width * usize::from(end <= level);
            }
            // Only rounding can point at a flow that has no rate.
            let is_sound = level < total && (N == width || rates[number % N] > 0.0);
            let Some(flow) = flows.flows.get(number).filter(|_| is_sound) else { break End::Pause };
            if flow.target == NOBODY {
                break End::Other(*flow, time);
            }
            let level = if PLAIN || flow.sure == 1.0 { 0.0 } else { uniform(&mut rng) };
            if !PLAIN && !(level < flow.sure) {
                let share = self.plan.pools.pools[flow.pool].season_share(time);
                if !(0.0..=1.0).contains(&share) {
                    break End::Doubt(*flow, time);
                } else if !(level < share) {
                    self.counts.proposed[flow.rule] += 1;
                    (now, left) = (time, left - 1);
                    continue;
                }
            }
            let ([from, to], mut places) =
                ([flow.class, flow.target].map(|class| class as usize % MAX_CLASSES), [0; 2]);
            places[0] = below(&mut rng, counts[from] as usize) as u32;
            counts[from] -= 1;
            (places[1], counts[to]) = (counts[to], counts[to] + 1);
            prefetch(self.plan.world.census.classes.members(flow.class), places[0]);
            (now, left) = (time, left - 1);
            if self.series.next < time || flows.pending.is_full() {
                self.pause_moves(flows, time)?;
            }
            flows.pending.push(Move { time, flow: number as u32, places, slot: 0 });
            for k in 0..N {
                (sizes[k], commons[k]) = (sizes[k] + changes[number % N][0][k], commons[k] + changes[number % N][1][k]);
            }
            if !PLAIN && follows {
                if self.follow_move(flows, number) {
                    break End::Pause;
                } else if flows.linear.is_none() {
                    commons = std::array::from_fn(|k| {
                        flows.flows.get(k).map_or(0.0, |flow| self.plan.pools.pools[flow.pool].common)
                    });
                }
            }
        };
        (self.rng, self.time, self.upkeep.left) = (rng, now, left);
        Ok(end)
    }

    /// Renews the totals and the common factors after a move. Returns whether `stop` needs a look.
    #[inline(always)]
    fn follow_move(&mut self, flows: &mut Flows, number: usize) -> bool {
        let (Plan { world, pools, stop, .. }, flow) = (&mut *self.plan, &flows.flows[number]);
        let weights = world.census.weights(flow.class).iter().zip(world.census.weights(flow.target));
        flows.totals.iter_mut().zip(weights).for_each(|(total, (old, new))| *total += new - old);
        if flows.linear.is_none() {
            pools.set_commons(reader(&flows.totals));
        }
        stop.as_mut().is_some_and(|stop| needs_look(stop.0.at(reader(&flows.totals)), self.moot))
    }

    /// Applies the moves that were put off, and records what is observed before `time`.
    #[cold]
    #[inline(never)]
    fn pause_moves(&mut self, flows: &mut Flows, time: f64) -> Result<()> {
        self.name_movers(flows);
        self.count_classes();
        self.observe_moves(flows, time)
    }

    /// Takes the size of each class from its list.
    fn count_classes(&mut self) {
        let census = &mut self.plan.world.census;
        (1..census.counts.len() as u32)
            .for_each(|class| census.set_count(class, census.classes.members(class).len() as u32));
    }
}
