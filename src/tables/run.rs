//! The pyramids and rate tables of a run.

use super::{Census, Counter, Events, Exposure, Grid, Lives, poisson};
use crate::engine::run::Run;
use crate::error::{Result, bail, unknown};
use crate::population::Column;
use crate::population::views::Frame;

impl Run {
    /// Counts those alive at `time` by age and by the traits that they had then.
    ///
    /// `ages` are the increasing edges of bands `[a, b)`. The columns are `age`, `age_end`, the traits of `by` and
    /// `count`, with a row for every combination.
    pub fn age_pyramid(&self, time: f64, ages: &[f64], by: &[&str]) -> Result<Frame> {
        self.check_traits(by, &["age_end", "count"])?;
        let living = self.at(time)?;
        let groups = Groups::new(by, &[&living])?;
        let mut census = Census::new(&[time], ages, groups.len())?;
        let group = groups.codes(&living)?;
        census.add(&Lives { birth: living.floats("birth")?, group: Some(&group), ..Lives::default() })?;
        let bands = ages.len() - 1;
        let frame = Frame::default().with("age", repeat(&ages[..bands], 1, groups.len()));
        let frame = frame.with("age_end", repeat(&ages[1..], 1, groups.len()));
        Ok(groups.with_keys(frame, bands).with("count", census.finish()))
    }

    /// Counts events and exact person-time by age, period and traits, and gives their ratio.
    ///
    /// `ages` and `periods` are the increasing edges of bands `[a, b)`, and may end in infinity. `events` names the
    /// events to count; if it is empty, deaths are counted and exits are not. An event counts under the traits held
    /// just before it and, on an edge, in the band that starts there.
    ///
    /// The columns are `age`, `period`, the traits of `by`, `events`, `exposure`, `rate`, `rate_low` and `rate_high`,
    /// with a row for every combination, up to ten million. The limits are exact 95% Poisson limits. Rates are NaN
    /// where there is no exposure.
    ///
    /// ```
    /// use ibmpop::{Event, Model, Options, Population, Trait};
    ///
    /// let model = Model::new([("male", Trait::Bool)], [Event::death(0.1)], None)?;
    /// let people = Population::new(10_000).with("male", [true, false].repeat(5_000));
    /// let run = model.simulate(people, &Options::until(10.0).seed(1))?;
    ///
    /// let table = run.rate_table(&[0.0, 5.0, f64::INFINITY], &[0.0, 10.0], &["male"], &[])?;
    /// assert_eq!(table.floats("age")?, [0.0, 0.0, 5.0, 5.0]);
    /// assert!(table.floats("rate")?.iter().all(|rate| (rate - 0.1).abs() < 0.015));
    ///
    /// let survivors = run.age_pyramid(10.0, &[0.0, 20.0], &[])?.ints("count")?[0];
    /// assert_eq!(survivors + table.ints("events")?.iter().sum::<i64>(), 10_000);
    /// # Ok::<(), ibmpop::Error>(())
    /// ```
    pub fn rate_table(&self, ages: &[f64], periods: &[f64], by: &[&str], events: &[&str]) -> Result<Frame> {
        self.check_traits(by, &["period", "events", "exposure", "rate", "rate_low", "rate_high"])?;
        let history = self.whole("a table of rates")?;
        let names: Vec<String> = events.iter().map(|&name| name.into()).collect();
        let (spells, found) = (history.spells(), history.before((!names.is_empty()).then_some(&names))?);
        let groups = Groups::new(by, &[&spells, &found])?;
        let grid = Grid::new(ages, periods, groups.len())?;

        let (mut events, group) = (Events::new(grid.clone()), groups.codes(&found)?);
        let (birth, exit) = (found.floats("birth")?, Some(found.floats("time")?));
        events.add(&Lives { birth, exit, group: Some(&group), ..Lives::default() })?;
        let mut exposure = Exposure::new(grid, (history.start, history.time), spells.len());
        let (entry, exit, group) =
            (Some(spells.floats("start")?), Some(spells.floats("stop")?), groups.codes(&spells)?);
        exposure.add(&Lives {
            birth: spells.floats("birth")?,
            entry,
            exit,
            group: Some(&group),
            ..Lives::default()
        })?;

        let (events, exposure) = (events.finish(), exposure.finish()?);
        let [rate, low, high] = poisson::rates(&events, &exposure);
        let (rows, columns) = (ages.len() - 1, periods.len() - 1);
        let frame = Frame::default().with("age", repeat(&ages[..rows], 1, columns * groups.len()));
        let frame = frame.with("period", repeat(&periods[..columns], rows, groups.len()));
        let frame = groups.with_keys(frame, rows * columns).with("events", events).with("exposure", exposure);
        Ok(frame.with("rate", rate).with("rate_low", low).with("rate_high", high))
    }

    fn check_traits(&self, by: &[&str], outputs: &[&str]) -> Result<()> {
        let traits = || self.history.traits.iter().map(|(name, _)| name);
        for (place, name) in by.iter().enumerate() {
            if !traits().any(|known| known == name) {
                bail!(Data, "{}", unknown("trait", name, traits()));
            } else if outputs.contains(name) || by[..place].contains(name) {
                bail!(Data, "the table would have two columns named {name:?}");
            }
        }
        Ok(())
    }
}

/// Every combination of the values of some traits, numbered with the last trait varying fastest.
struct Groups<'a>(Vec<Levels<'a>>);

struct Levels<'a> {
    name: &'a str,
    /// All the values of a bool or a category; of other traits, those that occur. They increase.
    values: Vec<f64>,
    /// No rows of the trait's type.
    empty: Column,
}

impl<'a> Groups<'a> {
    fn new(by: &[&'a str], frames: &[&Frame]) -> Result<Self> {
        let levels = |&name: &&'a str| {
            let empty = frames[0].column(name)?.take(&[]);
            let mut values = match &empty {
                Column::Bool(_) => vec![0.0, 1.0],
                Column::Category { labels, .. } => (0..labels.len()).map(|code| code as f64).collect(),
                _ => {
                    let mut seen = rustc_hash::FxHashSet::default();
                    for frame in frames {
                        let column = frame.column(name)?;
                        seen.extend((0..column.len()).map(|row| key(column.get(row)).to_bits()));
                    }
                    seen.into_iter().map(f64::from_bits).collect()
                }
            };
            values.sort_unstable_by(f64::total_cmp);
            Ok(Levels { name, values, empty })
        };
        by.iter().map(levels).collect::<Result<_>>().map(Self)
    }

    fn len(&self) -> usize {
        self.0.iter().fold(1, |size, levels| size.saturating_mul(levels.values.len()))
    }

    /// The group of each row. A table's limit on cells, checked before, keeps it within a `u32`.
    fn codes(&self, frame: &Frame) -> Result<Vec<u32>> {
        let mut codes = vec![0; frame.len()];
        for Levels { name, values, .. } in &self.0 {
            let column = frame.column(name)?;
            for (row, code) in codes.iter_mut().enumerate() {
                let own = key(column.get(row));
                *code = *code * values.len() as u32 + values.partition_point(|x| x.total_cmp(&own).is_lt()) as u32;
            }
        }
        Ok(codes)
    }

    /// Adds the traits of a table that lists the groups `outer` times over.
    fn with_keys(&self, mut frame: Frame, mut outer: usize) -> Frame {
        let mut inner = self.len();
        for Levels { name, values, empty } in &self.0 {
            inner /= values.len().max(1);
            let mut column = empty.clone();
            repeat(values, outer, inner).into_iter().for_each(|value| column.push(value));
            frame = frame.with(name, column);
            outer *= values.len();
        }
        frame
    }
}

/// One bit pattern for both zeros, and one for every NaN.
fn key(value: f64) -> f64 {
    if value.is_nan() { f64::NAN } else { value + 0.0 }
}

/// `values` `outer` times over, each one `inner` times in a row.
fn repeat(values: &[f64], outer: usize, inner: usize) -> Vec<f64> {
    values.iter().flat_map(|&value| std::iter::repeat_n(value, inner)).collect::<Vec<_>>().repeat(outer)
}

#[cfg(test)]
mod tests {
    use crate::{Event, Keep, Model, Options, Population, Timing, Trait};

    #[test]
    fn tables_follow_the_changes_of_traits() {
        let events = [Event::swap(Timing::at(1.0)).set(crate::I, "stage", 7), Event::death(Timing::at(3.0))];
        let model = Model::new([("male", Trait::Bool), ("stage", Trait::Int)], events, None).unwrap();
        let people = || Population::new(3).with("male", vec![true, true, false]).with("stage", vec![-2i64; 3]);
        let run = model.simulate(people(), &Options::until(4.0)).unwrap();
        let all = [0.0, f64::INFINITY];

        let table = run.rate_table(&all, &all, &["male", "stage"], &[]).unwrap();
        assert_eq!(table.column("male").unwrap().bools().unwrap(), [false, false, true, true]);
        assert_eq!(table.ints("stage").unwrap(), [-2, 7, -2, 7]);
        assert_eq!(table.ints("events").unwrap(), [0, 1, 0, 2]);
        assert_eq!(table.floats("exposure").unwrap(), [1.0, 2.0, 2.0, 4.0]);
        assert_eq!(run.rate_table(&all, &all, &["stage"], &["swap"]).unwrap().ints("events").unwrap(), [3, 0]);
        let pyramid = run.age_pyramid(0.5, &all, &["stage", "male"]).unwrap();
        assert_eq!((pyramid.ints("stage").unwrap(), pyramid.ints("count").unwrap()), (&[-2, -2][..], &[1, 2][..]));
        assert!(run.age_pyramid(4.0, &all, &["stage"]).unwrap().is_empty());

        assert!(run.rate_table(&all, &all, &["stag"], &[]).unwrap_err().to_string().contains("did you mean"));
        let light = model.simulate(people(), &Options::until(2.0).keep(Keep::Alive)).unwrap();
        assert!(light.rate_table(&all, &all, &[], &[]).is_err());
    }
}
