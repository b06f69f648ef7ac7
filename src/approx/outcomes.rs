//! The outcomes of the transitions: each way for the newcomers of their batches to fall among the classes.

use rustc_hash::FxHashMap;

use super::reduce::{Batch, Jump};
use crate::expr::interval::Interval;

/// The most outcomes of all transitions together.
const MAX_OUTCOMES: usize = 1_000_000;

pub struct Outcome {
    jump: usize,
    pub change: Vec<(usize, f64)>,
    /// How many members fall to each share of each batch.
    members: Vec<u64>,
    /// The logarithm of the number of orders in which they can.
    orders: f64,
}

/// The outcomes that have been met. The first ones are the transitions themselves, for those without batches.
pub struct Outcomes {
    pub listed: Vec<Outcome>,
    /// The outcomes of a transition, by the range of each size and by which shares have a chance.
    known: FxHashMap<(usize, Vec<u64>), std::ops::Range<usize>>,
    log_factorials: Vec<f64>,
}

/// Every way to put `size` members in the shares that are `open`, unless there are more than `most`.
fn splits(size: u64, open: &[u64], most: usize) -> Option<Vec<Vec<u64>>> {
    let places: Vec<usize> = (0..open.len()).filter(|&k| open[k] == 1).collect();
    let (mut members, mut all) = (vec![0; open.len()], Vec::new());
    let Some((&rest, free)) = places.split_first() else { return Some(if size == 0 { vec![members] } else { all }) };
    members[rest] = size;
    // An odometer over the free shares; the first share holds whoever is left.
    'turning: while all.len() < most {
        all.push(members.clone());
        for &place in free {
            if members[rest] > 0 {
                (members[rest], members[place]) = (members[rest] - 1, members[place] + 1);
                continue 'turning;
            }
            members.swap(rest, place);
        }
        return Some(all);
    }
    None
}

impl Outcomes {
    pub fn new(jumps: &[Jump]) -> Self {
        let mut outcomes = Self { listed: Vec::new(), known: FxHashMap::default(), log_factorials: vec![0.0] };
        jumps.iter().enumerate().for_each(|(k, jump)| outcomes.add(k, jump, Vec::new()));
        outcomes
    }

    fn log_factorial(&mut self, n: u64) -> f64 {
        for k in self.log_factorials.len()..=n as usize {
            self.log_factorials.push(self.log_factorials[k - 1] + (k as f64).ln());
        }
        self.log_factorials[n as usize]
    }

    fn add(&mut self, k: usize, jump: &Jump, members: Vec<u64>) {
        let mut change: Vec<_> = jump.change.iter().map(|&(class, by)| (class, by as f64)).collect();
        let (mut orders, mut rest) = (0.0, &members[..]);
        for batch in jump.batches.iter().filter(|_| !members.is_empty()) {
            let own = rest.split_off(..batch.shares.len()).unwrap_or_default();
            for (share, &taken) in batch.shares.iter().zip(own).filter(|(_, taken)| **taken > 0) {
                change.extend(share.classes.iter().map(|&class| (class, taken as f64)));
            }
            let size: u64 = own.iter().sum();
            if !own.contains(&size) {
                orders += self.log_factorial(size) - own.iter().map(|&taken| self.log_factorial(taken)).sum::<f64>();
            }
        }
        self.listed.push(Outcome { jump: k, change, members, orders });
    }

    /// The outcomes that a transition can have, given the range of each output; none if they are too many.
    pub fn of(&mut self, k: usize, jump: &Jump, range: impl Fn(usize) -> Interval) -> Option<std::ops::Range<usize>> {
        if jump.batches.is_empty() {
            return Some(k..k + 1);
        }
        let describe = |batch: &Batch| {
            let open = batch.shares.iter().map(|share| u64::from(range(share.chance as usize).hi > 0.0));
            let size = range(batch.size as usize);
            [size.lo.ceil() as u64, size.hi as u64].into_iter().chain(open).collect::<Vec<_>>()
        };
        let shapes: Vec<_> = jump.batches.iter().map(describe).collect();
        let key = (k, shapes.concat());
        if let Some(known) = self.known.get(&key) {
            return Some(known.clone());
        }
        let width = jump.batches.iter().map(|batch| batch.shares.len()).sum::<usize>();
        let room = MAX_OUTCOMES.saturating_sub(self.listed.len()) / width.div_ceil(8);
        let mut all = vec![Vec::new()];
        for shape in &shapes {
            let (most, mut own) = (room / all.len().max(1), Vec::new());
            if shape[1].saturating_sub(shape[0]) > most as u64 {
                return None;
            }
            for size in shape[0]..=shape[1] {
                own.extend(splits(size, &shape[2..], most - own.len())?);
            }
            all = all.iter().flat_map(|head| own.iter().map(move |tail| [&head[..], tail].concat())).collect();
        }
        let first = self.listed.len();
        all.into_iter().for_each(|members| self.add(k, jump, members));
        Some(self.known.entry(key).or_insert(first..self.listed.len()).clone())
    }
}

impl Outcome {
    /// The rate of the outcome, given the value of each output.
    #[inline(always)]
    pub fn rate(&self, jumps: &[Jump], value: impl Fn(usize) -> f64) -> f64 {
        if self.members.is_empty() {
            return value(self.jump);
        }
        let (mut log, mut members) = (self.orders, self.members.iter());
        for batch in &jumps[self.jump].batches {
            let mut size = 0;
            for (share, &taken) in batch.shares.iter().zip(members.by_ref()).filter(|(_, taken)| **taken > 0) {
                (size, log) = (size + taken, log + taken as f64 * value(share.chance as usize).ln());
            }
            if size as f64 != value(batch.size as usize) {
                return 0.0;
            }
        }
        value(self.jump) * log.exp()
    }
}
