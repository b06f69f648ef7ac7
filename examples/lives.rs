//! Independent lives: a population grows old, and its mortality is estimated back from the run.
//!
//! `cargo run --release --example lives`. The rates and the founders are synthetic.

use ibmpop::{Event, I, Model, Options, Population, Result, Trait, count, curve, draw, param};

const ALPHA: f64 = 5e-5;
const BETA: f64 = 0.085;

fn main() -> Result<()> {
    let fertility = curve::step(&[20.0, 40.0], &[0.0, 0.09, 0.0]).call(I.age());
    let mortality = param("alpha", ALPHA) * (BETA * I.age()).exp();
    let events =
        [Event::birth(fertility).only_if(!I.get("male")).child("male", draw::bernoulli(0.51)), Event::death(mortality)];
    let model = Model::new([("male", Trait::Bool)], events, Some(115.0))?;
    println!("{model}");

    let size = 200_000;
    let ages: Vec<f64> = (0..size).map(|k| 80.0 * k as f64 / size as f64).collect();
    let people = Population::new(size).with("age", ages).with("male", [true, false].repeat(size / 2));
    let options = Options::until(50.0).seed(1).observe("alive", count(true)).times([0.0, 25.0, 50.0]);
    let run = model.simulate(people, &options)?;

    println!("\ntime   alive");
    for (time, alive) in run.series().floats("time")?.iter().zip(run.series().ints("alive")?) {
        println!("{time:4} {alive:7}");
    }

    let table = run.rate_table(&[60.0, 62.0, 64.0, 66.0, 68.0, 70.0], &[0.0, 50.0], &[], &[])?;
    let (rates, low, high) = (table.floats("rate")?, table.floats("rate_low")?, table.floats("rate_high")?);
    println!("\nages     model    estimate (95% limits)");
    for (row, age) in table.floats("age")?.iter().enumerate() {
        let exact = ALPHA * (BETA * (age + 1.0)).exp();
        println!("{age}-{}    {exact:.5}  {:.5}  ({:.5} to {:.5})", age + 2.0, rates[row], low[row], high[row]);
    }
    Ok(())
}
