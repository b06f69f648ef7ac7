//! A population drawn from counts by age band.

use rand_distr::{Binomial, Distribution};

use super::axis::{least, most};
use crate::error::{Result, bail, error, number};
use crate::random::{self, Stream};
use crate::{math, memory};

/// The stream of a seed, apart from those that a simulation takes from the same seed.
pub fn stream(seed: u64) -> Stream {
    random::stream(random::mix(random::name_key("populate"), seed))
}

/// Refuses more individuals than there is memory for.
pub fn check_room(size: f64, bytes_each: f64) -> Result<()> {
    // Asking the system takes longer than drawing a small population.
    let needed = size * bytes_each;
    if needed > 1e7 && needed > memory::available() as f64 {
        bail!(Data, "{} individuals need {:.1} GB, which is more than the free memory", number(size), needed / 1e9);
    }
    Ok(())
}

/// How many of `size` individuals fall to each weight: a multinomial draw.
pub fn shares(weights: &[f64], size: u64, rng: &mut Stream) -> Result<Vec<u64>> {
    // Summed from the end, the rest equals the last positive weight exactly, which then takes all who are left.
    let mut rests = weights.to_vec();
    (1..rests.len()).rev().for_each(|row| rests[row - 1] += rests[row]);
    let total = rests.first().copied().unwrap_or(0.0);
    if size > 0 && !(total > 0.0 && total.is_finite()) {
        bail!(Data, "{size} individuals cannot be drawn from counts that add up to {}", number(total));
    }
    let mut left = size;
    let draw = |(&weight, rest): (&f64, f64)| {
        if left == 0 || weight == 0.0 {
            return Ok(0);
        }
        let law = Binomial::new(left, weight / rest).map_err(|_| error!(Data, "bad count {}", number(weight)))?;
        let share = law.sample(rng);
        left -= share;
        Ok(share)
    };
    weights.iter().zip(rests).map(draw).collect()
}

/// For each band `[age, end)`, the births of `count` individuals whose ages at `time` are uniform on it.
pub fn births(counts: &[u64], ages: &[f64], ends: &[f64], time: f64, rng: &mut Stream) -> Result<Vec<f64>> {
    let mut births = Vec::with_capacity(counts.iter().sum::<u64>() as usize);
    for ((&count, &age), &end) in counts.iter().zip(ages).zip(ends).filter(|((count, _), _)| **count > 0) {
        // Rounding must move nobody into the next band, nor to `age_max`.
        let latest = math::birth(time, age);
        let earliest = time - end + 2.0 * f64::EPSILON * time.abs().max(end);
        if !(earliest <= latest) {
            bail!(Data, "the ages {} and {} cannot be told apart at time {}", number(age), number(end), number(time));
        }
        let mut draw = || least(most(time - (age + (end - age) * random::uniform(rng)), earliest), latest);
        births.extend((0..count).map(|_| draw()));
    }
    Ok(births)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_add_up_and_follow_the_weights() {
        let (weights, size) = ([0.0, 0.1, 0.0, 0.2, 0.7, 0.0], 1_000_000);
        let drawn = shares(&weights, size, &mut stream(1)).unwrap();
        assert_eq!(drawn.iter().sum::<u64>(), size);
        for (share, p) in drawn.into_iter().zip(weights) {
            assert!((share as f64 - p * size as f64).abs() <= 4.5 * (p * (1.0 - p) * size as f64).sqrt());
        }
    }

    #[test]
    fn a_population_beyond_memory_is_refused() {
        assert!(check_room(1e3, 20.0).is_ok());
        assert!(check_room(1e15, 20.0).unwrap_err().to_string().contains("free memory"));
    }

    #[test]
    fn rounding_keeps_births_inside_a_narrow_band() {
        let (age, end, time) = (64.3, 64.3 + 1e-11, 2014.7);
        for birth in births(&[10_000], &[age], &[end], time, &mut stream(2)).unwrap() {
            assert!(birth + age <= time && time < birth + end);
        }
    }
}
