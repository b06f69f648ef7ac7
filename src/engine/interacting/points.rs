//! Poisson processes of rate 1, drawn ahead on columns.

use super::queue::count_before;
use crate::expr::column::vectorized;
use crate::math;
use crate::random::{WideStream, rough_uniform_of};

/// The waits between points, handed out one at a time.
pub struct Waits<const N: usize = 64> {
    rng: WideStream,
    drawn: [f64; N],
    next: usize,
}

impl<const N: usize> Waits<N> {
    pub fn new(key: u64) -> Self {
        Self { rng: WideStream::new(key), drawn: [0.0; N], next: N }
    }

    #[inline(always)]
    pub fn next(&mut self) -> f64 {
        if self.next == N {
            self.draw();
        }
        self.next += 1;
        self.drawn[(self.next - 1) % N]
    }

    #[cold]
    #[inline(never)]
    fn draw(&mut self) {
        vectorized(
            #[inline(always)]
            || {
                let mut bits = [0; N];
                self.rng.fill(&mut bits);
                self.drawn.iter_mut().zip(&bits).for_each(|(draw, &bits)| *draw = 1.0 - rough_uniform_of(bits));
                math::to_exponentials(&mut self.drawn);
            },
        );
        self.next = 0;
    }
}

const POINTS: usize = 256;

/// The points, handed out a stretch at a time.
pub struct Points {
    /// The running sums of the waits.
    sums: Waits<POINTS>,
    /// Where the next stretch starts.
    origin: f64,
}

impl Points {
    pub fn new(key: u64) -> Self {
        Self { sums: Waits::new(key), origin: 0.0 }
    }

    /// Fills the start of `out` with the times of a process of `rate` over a window, and returns how many they are.
    /// `out` must have room for far more than are expected.
    #[inline(always)]
    pub fn take(&mut self, rate: f64, (from, to): (f64, f64), out: &mut [f64]) -> usize {
        let (mut end, gap, mut count) = (self.origin + rate * (to - from), rate.recip(), 0);
        loop {
            let (rest, last) = (&self.sums.drawn[self.sums.next..], self.sums.drawn[POINTS - 1]);
            let taken = count_before(rest, |&point| point < end).min(out.len() - count);
            for (time, point) in out[count..].iter_mut().zip(&rest[..taken]) {
                let exact = from + (point - self.origin) * gap;
                *time = if exact < to { exact } else { to };
            }
            (self.sums.next, count) = (self.sums.next + taken, count + taken);
            if self.sums.next < POINTS {
                self.origin = end;
                return count;
            }
            (self.origin, end) = (self.origin - last, end - last);
            self.draw();
        }
    }

    #[inline(always)]
    fn draw(&mut self) {
        self.sums.draw();
        let mut last = 0.0;
        // Only one sum in four waits for the one before.
        for [a, b, c, d] in self.sums.drawn.as_chunks_mut().0 {
            let (two, three) = (*a + *b, *a + *b + *c);
            [*a, *b, *c, *d] = [last + *a, last + two, last + three, last + (three + *d)];
            last = *d;
        }
    }
}
