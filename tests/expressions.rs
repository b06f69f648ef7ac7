//! Each way to write an expression in Rust gives the value that it should.

use ibmpop::{Column, Event, Expr, I, J, Method, Model, Options, Population, Timing, Trait};
use ibmpop::{count, curve, draw, mean, param, sum, sum_with, time};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// What `value` comes to at time 2 for each of `size` individuals, who are then aged 32 and have these traits.
fn values(value: Expr, x: f64, size: usize) -> Vec<f64> {
    let traits = [("x", Trait::Float), ("n", Trait::Int), ("kind", Trait::category(["a", "b"]))];
    let model = Model::new(traits, [Event::swap(Timing::at(2.0)).set(I, "x", value)], None).unwrap();
    let people = Population::new(size).with("age", vec![30.0; size]).with("x", vec![x; size]);
    let people = people.with("n", vec![-7; size]).with("kind", vec!["b"; size]);
    model.simulate(people, &Options::until(3.0).seed(1)).unwrap().population().floats("x").unwrap().to_vec()
}

#[track_caller]
fn check(cases: impl IntoIterator<Item = (Expr, f64)>, x: f64) {
    for (expr, expected) in cases {
        let value = values(expr.clone(), x, 3)[0];
        assert!((value - expected).abs() <= 1e-12 * expected.abs().max(1.0), "{expr} is {value}, not {expected}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 32, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn operators_and_functions_agree_with_floats(v in 0.1..10.0f64, w in -3.0..3.0f64) {
        let (x, bit) = (&I.get("x"), f64::from);
        check([
            (x + w, v + w), (w - x, w - v), (2 * x, 2.0 * v), (w / x, w / v), (-x, -v), (w % x, w.rem_euclid(v)),
            ((w * x).abs(), (w * v).abs()), (x.exp(), v.exp()), (x.ln(), v.ln()), (x.sqrt(), v.sqrt()),
            (x.sin(), v.sin()), (x.cos(), v.cos()), (x.tan(), v.tan()), (x.tanh(), v.tanh()),
            (x.floor(), v.floor()), (x.ceil(), v.ceil()), (x.pow(w), v.powf(w)), (x.floor_div(2), (v / 2.0).floor()),
            (x.min(w), v.min(w)), (x.max(w), v.max(w)), (x.clamp(2, 5), v.clamp(2.0, 5.0)),
            (x.lt(v), 0.0), (x.le(v), 1.0), (x.gt(w), bit(v > w)), (x.ge(5), bit(v >= 5.0)), (x.eq(v), 1.0),
            (x.ne(v), 0.0), (x.gt(2) & x.lt(5), bit(v > 2.0 && v < 5.0)), (x.lt(2) | !x.lt(5), bit(!(2.0..5.0).contains(&v))),
            (x.gt(5).select(x, w), if v > 5.0 { v } else { w }),
        ], v);
    }
}

#[test]
fn leaves_arrays_and_sums() {
    let kind = I.get("kind");
    check(
        [
            (time(), 2.0),
            (I.age(), 32.0),
            (I.birth(), -30.0),
            (param("p", 4), 4.0),
            (I.get("n") / 2, -3.5),
            (I.get("n") % 3, 2.0),
            (kind.eq("b"), 1.0),
            (Expr::vector(&[5.0, 6.0]).get(&kind), 6.0),
            (Expr::matrix(2, 3, &[1.0, 2.0, 3.0, 4.0, 5.0, 6.0]).get(&kind).get(0), 4.0),
            (count(true), 3.0),
            (sum(J.get("x") * I.age()), 48.0),
            (sum_with(J.age(), true, Method::Full), 64.0),
            (mean(J.get("n"), J.get("kind").eq("b")), -7.0),
        ],
        0.5,
    );
}

#[test]
fn curves_and_tables() {
    let (step, line) = (curve::step(&[32.0], &[1.0, 2.0]), curve::linear(&[0.0, 64.0], &[0.0, 8.0]));
    let both = [step.clone(), line.clone()];
    let columns: [(&str, Column); 3] = [
        ("age", vec![0.0, 30.0, 0.0, 30.0].into()),
        ("kind", vec!["a", "a", "b", "b"].into()),
        ("rate", vec![1.0, 2.0, 3.0, 4.0].into()),
    ];
    let table = curve::table(columns, "rate", Some(9.0)).unwrap();
    check(
        [
            (step.call(I.age()), 2.0),
            (line.call(I.age()), 4.0),
            (curve::gompertz(2.0, 0.5, 1.0).call(time()), 2.0 * 1f64.exp() + 1.0),
            (curve::weibull_hazard(2.0, 4.0).call(time()), 0.25),
            (curve::weibull_density(2.0, 4.0).call(time()), 0.25 * (-0.25f64).exp()),
            (curve::piecewise_x(&[10.0], &both).call(I.age()), 4.0),
            (curve::piecewise_xy(&[10.0], &both).call_xy(time(), I.age()), 2.0),
            (Expr::list(both).get(I.get("kind")).call(time()), 0.25),
            (table.lookup([("age", I.age()), ("kind", I.get("kind"))]), 4.0),
            (table.lookup([("age", -I.age()), ("kind", I.get("kind"))]), 9.0),
        ],
        0.0,
    );
}

#[test]
fn draws_have_their_means() {
    let cases = [
        (draw::uniform(1, 4), 2.5),
        (draw::normal(3, 0.5), 3.0),
        (draw::lognormal(1, 0.5), 1.125f64.exp()),
        (draw::exponential(4), 4.0),
        (draw::gamma(3, 2), 6.0),
        (draw::weibull(2, 4), 2.0 * std::f64::consts::PI.sqrt()),
        (draw::beta(1, 3), 0.25),
        (draw::poisson(2.5), 2.5),
        (draw::binomial(10, 0.2), 2.0),
        (draw::bernoulli(0.3), 0.3),
        (draw::integers(1, 4), 2.0),
        (draw::choice(Expr::vector(&[1.0, 0.0, 3.0])), 1.5),
        (draw::choice(Expr::list([I.age(), 8.into()])), 0.2),
    ];
    for (draw, expected) in cases {
        let (n, drawn) = (100_000.0, values(draw.clone(), 0.0, 100_000));
        let mean = drawn.iter().sum::<f64>() / n;
        let error = drawn.iter().map(|x| (x - mean).powi(2)).sum::<f64>().sqrt() / n;
        assert!((mean - expected).abs() < 4.5 * error, "{draw} has mean {mean}, not {expected}");
    }
    let once = draw::normal(0, 1);
    assert_eq!(values(&once - &once, 1.0, 2), [0.0; 2]);
}

#[test]
fn a_category_takes_a_drawn_label() {
    let drawn = draw::pick(Expr::vector(&[0.0, 1.0]), ["a", "b"]);
    let entry = Event::entry(Timing::at(1.0)).child("kind", drawn);
    let model = Model::new([("kind", Trait::category(["b", "a"]))], [entry], None).unwrap();
    let people = model.simulate(Population::new(0), &Options::until(1.0)).unwrap().population();
    assert_eq!(people.column("kind").unwrap().label(0), Some("b"));
}
