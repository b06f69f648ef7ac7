//! The counters against a plain loop over lives and cells, on seeded lives and grids.

use super::*;
use crate::random::{Stream, below, stream, uniform};

const ALWAYS: (f64, f64) = (f64::NEG_INFINITY, f64::INFINITY);
const GROUPS: usize = 2;

struct Case {
    ages: Vec<f64>,
    periods: Vec<f64>,
    birth: Vec<f64>,
    entry: Vec<f64>,
    exit: Vec<f64>,
    counted: Vec<bool>,
    group: Vec<u32>,
}

fn edges(rng: &mut Stream, first: f64) -> Vec<f64> {
    let (kind, mut edge) = (below(rng, 5), first);
    let mut next = |k: usize, rng: &mut Stream| {
        edge = match kind {
            0 => first + k as f64,
            1 => first + k as f64 * 0.7,
            2 => edge + 0.1,
            3 => edge + (1 + below(rng, 3)) as f64,
            _ => edge + 0.01 + 2.0 * uniform(rng),
        };
        edge
    };
    (0..2 + below(rng, 9)).map(|k| next(k, rng)).collect()
}

impl Case {
    /// Many lives begin or end on an edge, or pass through a corner or a rounding error away from one.
    fn new(seed: u64) -> Self {
        let rng = &mut stream(seed);
        let epoch = [0.0, 2000.0][below(rng, 2)];
        let (mut ages, mut periods) = (edges(rng, 1.0), edges(rng, epoch));
        let pick = |edges: &[f64], rng: &mut Stream| edges[below(rng, edges.len())];
        let (mut birth, mut entry, mut exit) = (vec![], vec![], vec![]);
        for _ in 0..[1, 5, 300][below(rng, 3)] {
            let corner = pick(&periods, rng) - pick(&ages, rng);
            let born =
                [corner, corner.next_up(), corner.next_down(), epoch + 20.0 * uniform(rng) - 12.0][below(rng, 4)];
            let mut moment = || {
                let choices = [born + pick(&ages, rng), pick(&periods, rng).max(born), born + 15.0 * uniform(rng)];
                choices[below(rng, 3)]
            };
            let (a, b) = (moment(), moment());
            birth.push(born);
            entry.push(if below(rng, 2) == 0 { a.min(b) } else { f64::NAN });
            exit.push(if below(rng, 3) > 0 { a.max(b) } else { f64::NAN });
        }
        match below(rng, 4) {
            0 => ages.push(f64::INFINITY),
            1 => periods.push(f64::INFINITY),
            2 => periods.insert(0, f64::NEG_INFINITY),
            _ => {}
        }
        let counted = birth.iter().map(|_| below(rng, 4) > 0).collect();
        let group = birth.iter().map(|_| below(rng, GROUPS) as u32).collect();
        Self { ages, periods, birth, entry, exit, counted, group }
    }

    fn fill<C: Counter>(&self, mut counter: C) -> C {
        let (entry, exit) = (Some(&self.entry[..]), Some(&self.exit[..]));
        let (counted, group) = (Some(&self.counted[..]), Some(&self.group[..]));
        counter.add(&Lives { birth: &self.birth, entry, exit, counted, group, first_row: 0 }).unwrap();
        counter
    }

    fn grid(&self) -> Grid {
        Grid::new(&self.ages, &self.periods, GROUPS).unwrap()
    }

    /// `rows` chooses the method: 0 walks, and a large number takes cohorts.
    fn exposure(&self, rows: usize) -> Vec<f64> {
        self.fill(Exposure::new(self.grid(), ALWAYS, rows)).finish().unwrap()
    }

    /// For each group, the sum over its lives of `value(row, from, to)`, given when each is of these ages and times.
    fn plain(&self, ages: &[f64], times: &[f64], value: impl Fn(usize, f64, f64) -> f64) -> [f64; GROUPS] {
        let mut sums = [0.0; GROUPS];
        for (row, birth) in self.birth.iter().enumerate() {
            sums[self.group[row] as usize] +=
                value(row, (birth + ages[0]).max(times[0]), (birth + ages[1]).min(times[1]));
        }
        sums
    }

    fn plain_table(&self, value: impl Fn(usize, f64, f64) -> f64 + Copy) -> Vec<f64> {
        let row = |ages| self.periods.windows(2).flat_map(move |times| self.plain(ages, times, value));
        self.ages.windows(2).flat_map(row).collect()
    }

    fn lived(&self, row: usize, from: f64, to: f64) -> f64 {
        (to.min(self.exit[row]) - from.max(self.entry[row]).max(self.birth[row])).max(0.0)
    }
}

#[test]
fn exposure_agrees_with_a_plain_loop_and_empty_cells_are_zero() {
    for seed in 0..1500 {
        let case = Case::new(seed);
        let expected = case.plain_table(|row, from, to| case.lived(row, from, to));
        for rows in [0, usize::MAX] {
            for (ours, &plain) in case.exposure(rows).into_iter().zip(&expected) {
                assert!(
                    (ours - plain).abs() < 1e-9 && (ours == 0.0) == (plain == 0.0),
                    "{seed}: {ours} is not {plain}"
                );
            }
        }
    }
}

#[test]
fn exposure_adds_up_to_the_time_lived_inside_the_grid() {
    for seed in 0..300 {
        let case = Case::new(seed);
        let ends = |edges: &[f64]| [edges[0], edges[edges.len() - 1]];
        let lived = case.plain(&ends(&case.ages), &ends(&case.periods), |row, from, to| case.lived(row, from, to));
        assert!((case.exposure(usize::MAX).iter().sum::<f64>() - lived.iter().sum::<f64>()).abs() < 1e-8, "{seed}");
    }
}

#[test]
fn finer_grids_add_up_to_coarser_ones() {
    for seed in 0..300 {
        let fine = Case::new(seed);
        let halve = |edges: &[f64]| edges[..edges.len() - 1].iter().step_by(2).chain(edges.last()).copied().collect();
        let coarse = Case { ages: halve(&fine.ages), periods: halve(&fine.periods), ..Case::new(seed) };
        let (mut rest, grid, columns) = (coarse.exposure(usize::MAX), coarse.grid(), fine.periods.len() - 1);
        for (cell, years) in fine.exposure(usize::MAX).into_iter().enumerate() {
            rest[grid.cell(cell / GROUPS / columns / 2, cell / GROUPS % columns / 2, cell % GROUPS)] -= years;
        }
        assert!(rest.iter().all(|years| years.abs() < 1e-8), "{seed}");
    }
}

#[test]
fn events_agree_with_a_plain_loop() {
    for seed in 0..500 {
        let case = Case::new(seed);
        let plain =
            case.plain_table(|row, from, to| f64::from(case.counted[row] && (from..to).contains(&case.exit[row])));
        let ours = case.fill(Events::new(case.grid())).finish();
        assert_eq!(ours.into_iter().map(|count| count as f64).collect::<Vec<_>>(), plain, "{seed}");
    }
}

#[test]
fn a_census_agrees_with_a_plain_loop_at_few_times_and_at_many() {
    for seed in 0..300 {
        let case = &Case::new(seed);
        let few: Vec<f64> = case.periods.iter().copied().filter(|time| time.is_finite()).collect();
        let many = (0..40).map(|k| few[0] + f64::from(k) / 4.0).collect();
        for times in [few, many] {
            let at = |&time: &f64| {
                let alive = move |row, from, to| f64::from(case.lived(row, from, to) > 0.0);
                case.ages.windows(2).flat_map(move |ages| case.plain(ages, &[time, time.next_up()], alive))
            };
            let plain: Vec<i64> = times.iter().flat_map(at).map(|count| count as i64).collect();
            assert_eq!(case.fill(Census::new(&times, &case.ages, GROUPS).unwrap()).finish(), plain, "{seed}");
        }
    }
}

#[test]
fn bad_grids_are_refused() {
    let long: Vec<f64> = (0..5000).map(f64::from).collect();
    let message = |ages: &[f64], periods: &[f64]| Grid::new(ages, periods, 1).unwrap_err().to_string();
    assert!(message(&[0.0], &long).contains("two edges"));
    assert!(message(&long, &[0.0, 2.0, 2.0]).contains("periods must increase"));
    assert!(message(&[0.0, f64::NAN], &long).contains("ages must increase"));
    assert!(message(&long, &long).contains("limit"));
}
