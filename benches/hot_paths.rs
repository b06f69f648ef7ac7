//! The hot paths, each in a model that does little else. The rates are synthetic, and items are individuals.

use divan::Bencher;
use ibmpop::{
    Event, Expr, I, J, Keep, Method, Model, Options, Population, Run, Timing, Trait, count, curve, draw, sum_with, time,
};

const SIZE: usize = 100_000;

fn main() {
    divan::main();
}

fn model(events: impl IntoIterator<Item = Event>) -> Model {
    Model::new([("ill", Trait::Bool)], events, Some(120.0)).expect("the model is valid")
}

/// Ages spread over 0 to 80, and one in a hundred ill.
fn people(size: usize) -> Population {
    let ages: Vec<f64> = (0..size).map(|k| (k as f64 * 0.618_033_988_75).fract() * 80.0).collect();
    Population::new(size).with("age", ages).with("ill", (0..size).map(|k| k % 100 == 0).collect::<Vec<_>>())
}

fn options() -> Options {
    Options::until(50.0).seed(1).threads(1)
}

fn simulate(bencher: Bencher, size: usize, events: impl IntoIterator<Item = Event>, options: &Options) {
    let model = model(events);
    let run = |people| model.simulate(people, options).expect("the run succeeds");
    bencher.counter(size).with_inputs(|| people(size)).bench_local_values(run);
}

fn life_table() -> Expr {
    let breaks: Vec<f64> = (1..110).map(f64::from).collect();
    let rates: Vec<f64> = (0..110).map(|age| 1e-4 + 1.5e-5 * (0.1 * f64::from(age)).exp()).collect();
    curve::step(&breaks, &rates).call(I.age())
}

fn flip() -> Event {
    Event::swap(0.05).set(I, "ill", !I.get("ill"))
}

#[divan::bench_group(sample_count = 20)]
mod independent {
    use super::*;

    #[divan::bench(args = ["constant", "table", "gompertz", "age and time"])]
    fn deaths(bencher: Bencher, kind: &str) {
        let rate = match kind {
            "constant" => 0.02.into(),
            "table" => life_table(),
            "gompertz" => 1.5e-5 * (0.1 * I.age()).exp(),
            _ => life_table() * (-0.015 * time()).exp(),
        };
        simulate(bencher, SIZE, [Event::death(rate)], &options());
    }

    #[divan::bench]
    fn births(bencher: Bencher) {
        let fertility = curve::step(&[15.0, 40.0], &[0.0, 0.04, 0.0]).call(I.age());
        simulate(bencher, SIZE, [Event::birth(fertility).child("ill", draw::bernoulli(0.01))], &options());
    }

    #[divan::bench]
    fn swaps(bencher: Bencher) {
        simulate(bencher, SIZE, [flip()], &options());
    }

    #[divan::bench]
    fn entries(bencher: Bencher) {
        let entry = Event::entry(Timing::total_rate(SIZE as f64 / 50.0)).child("ill", draw::bernoulli(0.01));
        let model = model([entry]);
        bencher.counter(SIZE).bench_local(|| model.simulate(Population::new(0), &options()));
    }

    #[divan::bench]
    fn observing(bencher: Bencher) {
        let options = options().keep(Keep::Alive).observe("ill", count(J.get("ill"))).times((0..=50).map(f64::from));
        simulate(bencher, SIZE, [flip()], &options);
    }

    /// Planning and building envelopes, which is all that a model's first tiny run costs.
    #[divan::bench]
    fn ten_lives(bencher: Bencher) {
        let inputs = || (model([Event::death(life_table())]), people(10));
        bencher.with_inputs(inputs).bench_local_values(|(model, people)| model.simulate(people, &options()));
    }

    /// A later run finds both kept.
    #[divan::bench]
    fn ten_lives_again(bencher: Bencher) {
        simulate(bencher, 10, [Event::death(life_table())], &options());
    }
}

#[divan::bench_group(sample_count = 10)]
mod interacting {
    use super::*;

    #[divan::bench]
    fn running_total(bencher: Bencher) {
        let infection = Event::swap(count(J.get("ill")) * (0.3 / SIZE as f64)).only_if(!I.get("ill"));
        simulate(bencher, SIZE, [infection.set(I, "ill", true)], &options());
    }

    #[divan::bench(args = ["random", "full"])]
    fn kernel(bencher: Bencher, case: &str) {
        let (method, size) = if case == "full" { (Method::Full, 2000) } else { (Method::Random, SIZE) };
        let weight = 0.05 / size as f64 / (1.0 + (0.1 * (I.age() - J.age())).exp());
        simulate(bencher, size, [Event::death(sum_with(weight, false, method))], &options());
    }
}

#[divan::bench_group(sample_count = 20)]
mod frames {
    use super::*;

    fn view<T>(bencher: Bencher, make: impl Fn(&Run) -> T) {
        let run = model([flip(), Event::death(life_table())]).simulate(people(SIZE), &options());
        let run = run.expect("the run succeeds");
        bencher.counter(SIZE).bench_local(|| make(&run));
    }

    #[divan::bench]
    fn spells(bencher: Bencher) {
        view(bencher, Run::spells);
    }

    #[divan::bench]
    fn events(bencher: Bencher) {
        view(bencher, Run::events);
    }

    #[divan::bench]
    fn alive_halfway(bencher: Bencher) {
        view(bencher, |run| run.at(25.0));
    }
}
