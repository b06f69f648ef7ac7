//! Poisson processes of rate 1, drawn ahead on columns.

use rand::Rng;

use crate::expr::column::vectorized;
use crate::math;
use crate::random::{Stream, stream};

/// The waits between points, handed out one at a time.
pub struct Waits<const N: usize = 64> {
    rng: Stream,
    drawn: [f64; N],
    next: usize,
}

impl<const N: usize> Waits<N> {
    pub fn new(key: u64) -> Self {
        Self { rng: stream(key), drawn: [0.0; N], next: N }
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
        let (mut rng, drawn) = (stream(self.rng.next_u64()), &mut self.drawn);
        vectorized(
            #[inline(always)]
            move || {
                drawn.iter_mut().for_each(|wait| *wait = 2.0 - f64::from_bits(1f64.to_bits() | rng.next_u64() >> 12));
                math::to_exponentials(drawn);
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
            let inside = if last < end { rest.len() } else { rest.partition_point(|&point| point < end) };
            let taken = inside.min(out.len() - count);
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
