//! Columns of lives, checked and handed to a counter a block at a time.

use super::axis::{least, most};
use crate::error::{Error, Result, error, number};

/// The lives in a block: enough to fill vector loops, few enough to stay in the first cache.
pub const LANES: usize = 128;
pub type Lanes = [f64; LANES];
/// The origin of an axis of time, as an axis of age has the births.
pub static EPOCH: Lanes = [0.0; LANES];

/// The number of each lane. What is not counted goes to a spare cell of its lane, which saves a branch;
/// a single spare cell would make each addition wait for the one before.
pub static LANE: Lanes = {
    let (mut numbers, mut lane) = ([0.0; LANES], 0);
    while lane < LANES {
        numbers[lane] = lane as f64;
        lane += 1;
    }
    numbers
};

/// Lives, or stretches of them, in columns of one length. NaN stands for null.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lives<'a> {
    pub birth: &'a [f64],
    /// By default, the birth.
    pub entry: Option<&'a [f64]>,
    /// By default, never.
    pub exit: Option<&'a [f64]>,
    /// Whether the exit is an event to count; by default it is.
    pub counted: Option<&'a [bool]>,
    /// By default, group 0.
    pub group: Option<&'a [u32]>,
    /// The number of the first row, for messages.
    pub first_row: usize,
}

/// Valid lives, each observed on `[start, stop)`. Spare lanes hold empty lives without an event.
#[repr(C, align(64))]
pub struct Block {
    pub birth: Lanes,
    pub start: Lanes,
    pub stop: Lanes,
    pub counted: [bool; LANES],
    pub group: Lanes,
}

/// A table that lives are added to.
pub trait Counter {
    /// How many groups the table has.
    fn groups(&self) -> usize;

    /// Adds a block. Marked `inline(always)`, it is compiled for each vector instruction set.
    fn add_block(&mut self, block: &Block);

    /// Adds lives, unless one of them is impossible.
    fn add(&mut self, lives: &Lives<'_>) -> Result<()>
    where
        Self: Sized,
    {
        pulp::Arch::new().dispatch(Adding(self, lives))
    }
}

struct Adding<'a, C>(&'a mut C, &'a Lives<'a>);

impl<C: Counter> pulp::WithSimd for Adding<'_, C> {
    type Output = Result<()>;

    #[inline(always)]
    fn with_simd<S: pulp::Simd>(self, _: S) -> Result<()> {
        let Self(counter, lives) = self;
        let groups = counter.groups() as f64;
        let mut block = Block { birth: EPOCH, start: EPOCH, stop: EPOCH, counted: [false; LANES], group: EPOCH };
        for from in (0..lives.birth.len()).step_by(LANES) {
            block.read(lives, from);
            if !(0..LANES).fold(true, |all, lane| all & block.is_valid(lane, groups)) {
                let lane = (0..LANES).find(|&lane| !block.is_valid(lane, groups)).unwrap_or(0);
                return Err(block.fault(lane).within(format_args!("row {}", lives.first_row + from + lane)));
            }
            counter.add_block(&block);
        }
        Ok(())
    }
}

impl Block {
    #[inline(always)]
    fn read(&mut self, lives: &Lives<'_>, from: usize) {
        let size = LANES.min(lives.birth.len() - from);
        let rows = from..from + size;
        let birth = &lives.birth[rows.clone()];
        self.birth[..size].copy_from_slice(birth);
        let entry = lives.entry.map_or(birth, |entry| &entry[rows.clone()]);
        for ((start, &entry), &birth) in self.start.iter_mut().zip(entry).zip(birth) {
            *start = if entry.is_nan() { birth } else { entry };
        }
        match lives.exit {
            Some(exit) => {
                self.stop.iter_mut().zip(&exit[rows.clone()]).for_each(|(a, &b)| *a = least(b, f64::INFINITY))
            }
            None => self.stop.fill(f64::INFINITY),
        }
        match lives.counted {
            Some(counted) => self.counted[..size].copy_from_slice(&counted[rows.clone()]),
            None => self.counted.fill(true),
        }
        if let Some(group) = lives.group {
            self.group.iter_mut().zip(&group[rows]).for_each(|(a, &b)| *a = f64::from(b));
        }
        for spare in [&mut self.birth, &mut self.start, &mut self.stop, &mut self.group] {
            spare[size..].fill(0.0);
        }
        self.counted[size..].fill(false);
    }

    #[inline(always)]
    fn is_valid(&self, lane: usize, groups: f64) -> bool {
        let (birth, start, stop) = (self.birth[lane], self.start[lane], self.stop[lane]);
        birth.is_finite() & (birth <= start) & (start <= stop) & (self.group[lane] < most(groups, 1.0))
    }

    #[cold]
    fn fault(&self, lane: usize) -> Error {
        let (birth, start, stop) = (self.birth[lane], self.start[lane], self.stop[lane]);
        if birth.is_nan() {
            error!(Data, "birth is missing")
        } else if birth.is_infinite() {
            error!(Data, "birth is {birth}")
        } else if stop < birth {
            error!(Data, "death ({}) is before birth ({})", number(stop), number(birth))
        } else if start < birth {
            error!(Data, "entry ({}) is before birth ({})", number(start), number(birth))
        } else if stop < start {
            error!(Data, "death ({}) is before entry ({})", number(stop), number(start))
        } else {
            error!(Data, "there is no group {}", self.group[lane])
        }
    }
}
