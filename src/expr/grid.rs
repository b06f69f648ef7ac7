//! Constant numbers that operations read: edges, keys, knots, cells and weights.

use std::hint::select_unpredictable;

use super::interval::Interval;
use crate::math;

/// A dense array of up to three dimensions, in row-major order. NaN is a missing cell.
#[derive(Debug)]
pub struct Grid {
    pub shape: [usize; 3],
    pub values: Vec<f64>,
    /// The range of all values.
    pub hull: Interval,
    /// Whether every value that is not missing is an int.
    pub whole: bool,
}

impl Grid {
    const FEW: usize = 6;

    pub fn new(shape: [usize; 3], values: Vec<f64>) -> Self {
        let hull = Interval::of(values.iter().copied());
        let whole = values.iter().all(|x| x.is_nan() || x.fract() == 0.0);
        Self { shape, values, hull, whole }
    }

    pub fn vector(values: Vec<f64>) -> Self {
        Self::new([values.len(), 1, 1], values)
    }

    /// The knots of a linear curve: the `x`, the `y`, then the values to the left and to the right.
    pub fn knots(x: &[f64], y: &[f64], left: f64, right: f64) -> Self {
        Self::new([x.len(), 1, 1], [x, y, &[left, right]].concat())
    }

    /// Running sums along each row of weights; a row that is no set of weights becomes NaN.
    pub fn cumulative(columns: usize, weights: &[f64]) -> Self {
        let mut sums = Vec::with_capacity(weights.len());
        for row in weights.chunks(columns) {
            let total: f64 = row.iter().sum();
            let mut sum =
                if total > 0.0 && total.is_finite() && row.iter().all(|&w| w >= 0.0) { 0.0 } else { f64::NAN };
            sums.extend(row.iter().map(|weight| {
                sum += weight;
                sum
            }));
        }
        Self::new([weights.len() / columns, columns, 1], sums)
    }

    #[inline]
    pub fn band(&self, x: f64) -> f64 {
        if x.is_nan() { x } else { self.values.partition_point(|&edge| edge <= x) as i64 as f64 }
    }

    #[inline]
    pub fn find(&self, x: f64) -> f64 {
        if self.counts_on() {
            return self.find_by_counting(x);
        }
        let at = self.values.partition_point(|&key| key < x);
        let found = if self.values.get(at) == Some(&x) { at } else { self.values.len() };
        if x.is_nan() { x } else { found as i64 as f64 }
    }

    /// Whether sorted keys are consecutive ints.
    #[inline(always)]
    pub fn counts_on(&self) -> bool {
        self.whole && self.hull.hi - self.hull.lo + 1.0 == self.values.len() as i64 as f64
    }

    /// [`Grid::find`] among keys that [count on](Grid::counts_on).
    #[inline(always)]
    pub fn find_by_counting(&self, x: f64) -> f64 {
        if (x < self.hull.lo) | (x > self.hull.hi) | (x.floor() < x) {
            self.values.len() as i64 as f64
        } else {
            x - self.hull.lo
        }
    }

    /// Where the value at ints is; past the end if they are outside. It has no branch, so that it vectorises.
    #[inline(always)]
    fn position(shape: [usize; 3], [i, j, k]: [f64; 3]) -> f64 {
        let [rows, columns, layers] = [shape[0] as f64, shape[1] as f64, shape[2] as f64];
        let inside = (i >= 0.0) & (i < rows) & (j >= 0.0) & (j < columns) & (k >= 0.0) & (k < layers);
        if inside { (i * columns + j) * layers + k } else { -1.0 }
    }

    #[inline(always)]
    fn at(&self, position: f64) -> f64 {
        self.values.get(math::index(position)).copied().unwrap_or(f64::NAN)
    }

    #[inline]
    pub fn cell(&self, index: [f64; 3]) -> f64 {
        self.at(Self::position(self.shape, index))
    }

    /// [`Grid::cell`] on columns.
    #[inline(always)]
    pub fn cells(&self, [i, j, k]: [&[f64]; 3], out: &mut [f64]) {
        for (out, ((&i, &j), &k)) in out.iter_mut().zip(i.iter().zip(j).zip(k)) {
            *out = Self::position(self.shape, [i, j, k]);
        }
        if self.values.len() > Self::FEW {
            return self.read(out);
        }
        // Trying each of a few values vectorises, which loading one for each lane does not.
        let values: [f64; Self::FEW] = std::array::from_fn(|k| self.values.get(k).copied().unwrap_or(f64::NAN));
        for out in out {
            let place = math::index(*out);
            *out = (0..Self::FEW).fold(f64::NAN, |found, k| select_unpredictable(place == k, values[k], found));
        }
    }

    /// Not inlined, because plain loads are quicker than the gathers that wide vectors would bring.
    #[inline(never)]
    fn read(&self, positions: &mut [f64]) {
        positions.iter_mut().for_each(|position| *position = self.at(*position));
    }

    pub fn interpolate(&self, at: f64) -> f64 {
        let n = self.shape[0];
        let (x, y) = (&self.values[..n], &self.values[n..]);
        match x.partition_point(|&knot| knot <= at) {
            _ if at.is_nan() => at,
            0 => y[n],
            k if at == x[k - 1] => y[k - 1],
            k if k == n => y[n + 1],
            k => {
                let value = y[k - 1] + (y[k] - y[k - 1]) * ((at - x[k - 1]) / (x[k] - x[k - 1]));
                value.max(y[k - 1].min(y[k])).min(y[k - 1].max(y[k]))
            }
        }
    }

    /// A row of [`Grid::cumulative`] sums, if `row` names one that is valid.
    pub fn weights(&self, row: f64) -> Option<&[f64]> {
        let columns = self.shape[1];
        (!self.cell([row, 0.0, 0.0]).is_nan()).then(|| &self.values[row as usize * columns..][..columns])
    }

    pub fn choose(&self, row: f64, level: f64) -> f64 {
        self.weights(row).filter(|_| !level.is_nan()).map_or(f64::NAN, |sums| {
            let total = sums[sums.len() - 1];
            sums.partition_point(|&sum| sum <= level * total && sum < total) as f64
        })
    }

    pub fn find_range(&self, x: Interval) -> Interval {
        let from = self.values.partition_point(|&key| key < x.lo);
        let to = self.values.partition_point(|&key| key <= x.hi);
        let hi = if (to - from) as f64 == x.hi - x.lo + 1.0 { to - 1 } else { self.values.len() };
        Interval::new(if from < to { from } else { hi } as f64, hi as f64)
    }

    pub fn interpolate_range(&self, at: Interval) -> Interval {
        let n = self.shape[0];
        let from = self.values[..n].partition_point(|&knot| knot < at.lo);
        let to = self.values[..n].partition_point(|&knot| knot <= at.hi);
        let ends = [self.interpolate(at.lo), self.interpolate(at.hi)];
        Interval::of(self.values[n + from..n + to].iter().copied().chain(ends))
    }

    pub fn cell_range(&self, index: [Interval; 3]) -> Interval {
        /// Past this many cells, the range of the whole grid will do.
        const SCANNED: usize = 1 << 14;
        let outside = index.iter().zip(self.shape).any(|(i, size)| i.lo < 0.0 || i.hi >= size as f64);
        let [rows, columns, layers] = [0, 1, 2].map(|axis| {
            let clip = |x: f64| (x.max(0.0) as usize).min(self.shape[axis]);
            clip(index[axis].lo)..clip(index[axis].hi + 1.0)
        });
        let mut range = Interval::EMPTY;
        if rows.len() * columns.len() * layers.len() > SCANNED {
            range = self.hull;
        } else if !columns.is_empty() && !layers.is_empty() {
            for row in rows {
                for column in columns.clone() {
                    let line = &self.values[(row * self.shape[1] + column) * self.shape[2]..];
                    range = range.union(Interval::of(line[layers.clone()].iter().copied()));
                }
            }
        }
        range.or_nan(outside)
    }
}
