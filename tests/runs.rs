//! Models, runs and ensembles, as a Rust program uses them.

use ibmpop::{Ensemble, Error, ErrorKind, Event, Frame, I, J, Keep, Model, Options, Population, Result, Run};
use ibmpop::{Timing, Trait, count, curve, draw, param, time};

fn town(interacting: bool) -> Result<Model> {
    let onset = if interacting { 0.3 * count(J.get("ill")) / count(true) } else { 0.05.into() };
    let events = [
        Event::birth(curve::step(&[15.0, 45.0], &[0.0, 0.05, 0.0]).call(I.age())).child("ill", false),
        Event::death(param("level", 0.005) * (0.03 * I.age()).exp()),
        Event::swap(onset).only_if(!I.get("ill")).set(I, "ill", true),
        Event::entry(Timing::total_rate(2.0)).age(draw::uniform(0, 50)).child("ill", draw::bernoulli(0.5)),
    ];
    Model::new([("ill", Trait::Bool)], events, Some(90.0))
}

fn people(size: usize) -> Population {
    let ages: Vec<f64> = (0..size).map(|k| (k % 80) as f64).collect();
    Population::new(size).with("age", ages).with("ill", (0..size).map(|k| k % 4 == 0).collect::<Vec<_>>())
}

fn options() -> Options {
    Options::until(20.0).seed(1).observe("ill", count(J.get("ill"))).times([10.0, 20.0])
}

/// Everything in a run, as text: NaN equals itself there.
fn all(run: &Run) -> String {
    format!("{:?}", (run.population(), run.events(), run.spells(), run.series()))
}

#[test]
fn scheduled_events_give_the_frames_worked_out_by_hand() -> Result<()> {
    let events = [
        Event::birth(Timing::at(1.0)).count(2).child("n", I.get("n") + 1).set(I, "n", 0).named("twins"),
        Event::exit(Timing::at(I.birth() + 12)),
        Event::entry(Timing::at(2.5)).age(14).child("n", 9),
    ];
    let model = Model::new([("n", Trait::Int)], events, Some(15.0))?;
    let founder = Population::new(1).with("id", vec![40]).with("birth", vec![-10.0]).with("n", vec![5]);
    let run = model.simulate(founder, &Options::until(4.0))?;

    let people = run.population();
    assert_eq!(people.floats("birth")?, [-10.0, 1.0, 1.0, -11.5]);
    assert_eq!(people.ints("parent")?, [Frame::NO_ID, 40, 40, Frame::NO_ID]);
    assert_eq!(people.ints("n")?, [0, 6, 6, 9]);
    assert_eq!(people.bools("out")?, [true, false, false, false]);
    let causes: Vec<_> = (0..4).map(|row| people.column("cause").unwrap().label(row)).collect();
    assert_eq!(causes, [Some("exit"), None, None, Some("age_max")]);
    assert_eq!(run.events()?.floats("time")?, [1.0, 2.0, 2.5, 3.5]);
    assert_eq!(run.at(0.5)?.ints("n")?, [5]);
    assert_eq!(run.spells()?.len(), 5);
    assert_eq!(run.stats().ints("accepted")?, [1, 1, 1]);
    assert_eq!((run.start(), run.time(), run.stopped()), (0.0, 4.0, false));
    Ok(())
}

#[test]
fn partners_are_removed_until_the_stop() -> Result<()> {
    let model = Model::new([], [Event::custom(1.0).partner(1.0).remove(J)], None)?;
    let run = model.simulate(Population::new(10), &Options::until(1e6).seed(1).stop(count(true).le(4)))?;
    let events = run.events()?;
    assert!(run.stopped());
    assert_eq!((events.len(), events.floats("time")?[5]), (6, run.time()));
    let living = run.at(run.time())?;
    assert!(events.ints("partner")?.iter().all(|id| !living.ints("id").unwrap().contains(id)));
    Ok(())
}

#[test]
fn a_seed_gives_one_run_whatever_the_threads_and_through_json() -> Result<()> {
    for interacting in [false, true] {
        let model = town(interacting)?;
        let run = model.simulate(people(5_000), &Options::until(20.0).threads(1))?;
        let again = Options::until(20.0).seed(run.seed()).threads(3);
        assert!(all(&run) == all(&Model::from_json(&model.to_json()?)?.simulate(people(5_000), &again)?));
        assert!(all(&run) != all(&model.simulate(people(5_000), &again.replicate(1))?));
    }
    Ok(())
}

#[test]
fn a_resumed_run_keeps_its_past_and_its_parameters() -> Result<()> {
    let model = town(false)?;
    let first = model.simulate(people(100), &Options::until(2.0).start(1.0).seed(1).param("level", 0.0))?;
    let both = model.resume(&first, &Options::until(9.0).seed(1).disable("birth"))?;
    assert_eq!((both.start(), both.time()), (1.0, 9.0));
    assert_eq!(both.at(1.5)?, first.at(1.5)?);
    assert_eq!(both.stats().ints("accepted")?[..2], [0, 0]);
    Ok(())
}

#[test]
fn each_replicate_is_the_run_made_alone() -> Result<()> {
    let levels = [0.005, 0.02];
    for (interacting, paired) in [(false, true), (false, false), (true, true), (true, false)] {
        let model = town(interacting)?;
        let runs = Ensemble::new(5).scenario([("level", levels[0])]).scenario([("level", levels[1])]);
        let runs = if paired { runs } else { runs.unpaired() };
        let table = model.replicate(people(50), &options().threads(3), &runs)?;
        let whole = model.replicate_with(people(50), &options().threads(2), &runs, |run| all(&run))?;
        assert_eq!((table.len(), whole.len()), (20, 10));
        for (k, summary) in whole.iter().enumerate() {
            let (scenario, replicate) = (k / 5, if paired { k % 5 } else { k });
            let own = options().param("level", levels[scenario]).replicate(replicate as u64);
            let alone = model.simulate(people(50), &own)?;
            assert!(*summary == all(&alone));
            assert_eq!(table.ints("scenario")?[2 * k..][..2], [scenario as i64; 2]);
            assert_eq!(table.ints("replicate")?[2 * k..][..2], [replicate as i64; 2]);
            assert_eq!(&table.ints("ill")?[2 * k..][..2], alone.series().ints("ill")?);
        }
    }
    Ok(())
}

#[test]
fn immigration_and_death_reach_a_poisson_law() -> Result<()> {
    let model = Model::new([], [Event::entry(Timing::total_rate(3.0)), Event::death(0.5)], None)?;
    let options = Options::until(4.0).seed(1).observe("n", count(true)).times([4.0]);
    let table = model.replicate(Population::new(0), &options, &Ensemble::new(50_000))?;
    let (sizes, n, mean) = (table.ints("n")?, 50_000.0, 6.0 * (1.0 - (-2.0f64).exp()));
    let moment = |power| sizes.iter().map(|&size| (size as f64 - mean).powi(power)).sum::<f64>() / n;
    assert!(moment(1).abs() < 4.5 * (mean / n).sqrt());
    assert!((moment(2) - mean).abs() < 4.5 * ((mean + 2.0 * mean * mean) / n).sqrt());
    Ok(())
}

#[track_caller]
fn refused<T>(result: Result<T>, kind: ErrorKind, message: &str) {
    let error = result.err().expect("an error");
    assert!(error.kind() == kind && error.to_string().contains(message), "{error:?}");
}

#[test]
fn mistakes_are_errors_that_name_the_cause() -> Result<()> {
    use ErrorKind::{Data, Limit, Simulation};
    let (model, wrong) = (town(false)?, ErrorKind::Model);
    let alone = |event| Model::new([], [event], None);
    let run = |event| alone(event)?.simulate(Population::new(1), &Options::until(50.0).seed(1).max_population(1000));

    refused(alone(Event::death(I.get("size"))), wrong, "\"size\"");
    refused(alone(Event::death(curve::step(&[2.0, 1.0], &[0.0; 3]).call(time()))), wrong, "must increase");
    refused(alone(Event::death(ibmpop::Expr::matrix(2, 2, &[1.0]).get(0).get(0))), wrong, "shape");
    refused(alone(Event::death(draw::uniform(0, 1))), wrong, "draw");
    refused(alone(Event::entry(1.0.into())), wrong, "entry");
    refused(alone(Event::death(1.0).remove(J)), wrong, "partner");
    refused(Model::from_json("{}"), wrong, "format");
    refused(run(Event::death(-1.0)), Simulation, "negative");
    refused(run(Event::birth(1.0)), Limit, "max_population");

    refused(model.simulate(people(2), &options().param("levels", 1)), wrong, "did you mean \"level\"?");
    refused(model.simulate(Population::new(2).with("age", vec![1.0; 2]), &options()), Data, "\"ill\"");
    refused(model.simulate(people(2).with("id", vec![1]), &options()), Data, "\"id\"");
    refused(model.simulate(people(2), &Options::until(f64::NAN)), Data, "finite");
    refused(model.simulate(people(2), &options().threads(0)), Data, "threads");
    refused(model.replicate(people(2), &options(), &Ensemble::new(0)), Data, "at least 1");
    refused(model.replicate(people(2), &options(), &Ensemble::new(u64::MAX)), Limit, "memory");
    let bad = Ensemble::new(4).scenario([("level", 0.1)]).scenario([("level", -1.0)]);
    refused(model.replicate(people(2), &options(), &bad), Simulation, "scenario 1, replicate 0");

    let light = model.simulate(people(2), &options().keep(Keep::Alive))?;
    refused(light.events(), Data, "only its survivors");
    refused(light.series().floats("ill"), Data, "does not hold floats");
    refused(light.series().ints("il"), Data, "did you mean \"ill\"?");
    Ok(())
}

/// Compiles only while the public types can be shared between threads.
const _: fn() = || {
    fn shared<T: Send + Sync + Clone + std::fmt::Debug>() {}
    shared::<(Model, Event, Population, Options, Ensemble, Run, Frame, Error)>();
};
