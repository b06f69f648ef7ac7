//! Exact 95% limits for the mean of a Poisson count.
//!
//! For `k` events they are the 2.5% quantile of the gamma law of shape `k` and the 97.5% quantile of
//! that of shape `k + 1`.

/// The 97.5% quantile of the standard normal law.
const Z: f64 = 1.959_963_984_540_054;
/// From this shape on, the expansion alone is right to 13 digits.
const LARGE: usize = 400;

/// The rate in each cell, and its lower and upper limit; NaN without exposure.
pub fn rates(events: &[i64], exposure: &[f64]) -> [Vec<f64>; 3] {
    let (low, high) = limits(events);
    [events.iter().map(|&count| count as f64).collect(), low, high].map(|mut column: Vec<f64>| {
        for (value, &years) in column.iter_mut().zip(exposure) {
            *value = if years > 0.0 { *value / years } else { f64::NAN };
        }
        column
    })
}

/// The lower and upper limit for each count.
fn limits(counts: &[i64]) -> (Vec<f64>, Vec<f64>) {
    let of = |k: usize| (if k == 0 { 0.0 } else { quantile(k, -Z, 0.975) }, quantile(k + 1, Z, 0.025));
    let mut small = [None; LARGE];
    let both = counts.iter().map(|&count| {
        let k = count.max(0) as usize;
        small.get_mut(k).map_or_else(|| of(k), |known| *known.get_or_insert_with(|| of(k)))
    });
    both.unzip()
}

/// The point that a gamma variable exceeds with probability `above`, as a standard normal one does `z`.
fn quantile(shape: usize, z: f64, above: f64) -> f64 {
    let mut x = cornish_fisher(shape as f64, z);
    if shape < LARGE {
        for _ in 0..6 {
            // Newton's method: the tail is a sum of Poisson terms, of which the last is the density.
            let mut term = (-x).exp();
            let mut tail = term;
            for k in 1..shape {
                term *= x / k as f64;
                tail += term;
            }
            x += (tail - above) / term;
        }
    }
    x
}

/// The Cornish-Fisher expansion of a gamma quantile, in powers of the root of the shape.
fn cornish_fisher(shape: f64, z: f64) -> f64 {
    let y = z * z;
    let terms = [
        1.0,
        z,
        (y - 1.0) / 3.0,
        z * (y - 7.0) / 36.0,
        -((3.0 * y + 7.0) * y - 16.0) / 810.0,
        z * ((9.0 * y + 256.0) * y - 433.0) / 38_880.0,
        (((12.0 * y - 243.0) * y - 923.0) * y + 1_472.0) / 204_120.0,
        -z * (((3_753.0 * y + 4_353.0) * y - 289_517.0) * y - 289_717.0) / 146_966_400.0,
    ];
    let root = shape.sqrt();
    shape * terms.iter().rev().fold(0.0, |sum, term| sum / root + term)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn limits_of_no_event_and_of_one_have_closed_forms() {
        let (low, high) = limits(&[0, 1]);
        assert_eq!(low[0], 0.0);
        assert!((high[0] + 0.025f64.ln()).abs() < 1e-13);
        assert!((low[1] + 0.975f64.ln()).abs() < 1e-15);
        assert!(((1.0 + high[1]) * (-high[1]).exp() - 0.025).abs() < 1e-15);
    }

    #[test]
    fn the_expansion_meets_the_exact_quantile() {
        for (z, above) in [(-Z, 0.975), (Z, 0.025)] {
            let ratio = cornish_fisher((LARGE - 1) as f64, z) / quantile(LARGE - 1, z, above);
            assert!((ratio - 1.0).abs() < 1e-12, "{ratio}");
        }
    }
}
