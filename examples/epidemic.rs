//! Interacting lives: an epidemic in which each infection has a source, then many of them under three contact rates.
//!
//! `cargo run --release --example epidemic`

use std::collections::HashMap;

use ibmpop::{Ensemble, Event, Frame, I, J, Model, Options, Population, Result, Trait, count, param};

const SIZE: usize = 2_000;
const FIRST_CASES: usize = 20;

fn main() -> Result<()> {
    let infectious = J.get("state").eq("infectious");
    let infection = Event::swap(param("contact", 2.0) * count(&infectious) / count(true))
        .only_if(I.get("state").eq("susceptible"))
        .partner(&infectious)
        .set(I, "state", "infectious")
        .named("infection");
    let recovery =
        Event::swap(1.0).only_if(I.get("state").eq("infectious")).set(I, "state", "recovered").named("recovery");
    let states = Trait::category(["susceptible", "infectious", "recovered"]);
    let model = Model::new([("state", states)], [infection, recovery], None)?;

    let mut states = vec!["susceptible"; SIZE];
    states[..FIRST_CASES].fill("infectious");
    let people = Population::new(SIZE).with("state", states);
    let options = Options::until(100.0).seed(1);

    let run = model.simulate(people.clone(), &options.clone().stop(count(&infectious).eq(0)))?;
    let mut caused = HashMap::<i64, usize>::new();
    for &source in run.events()?.ints("partner")?.iter().filter(|&&id| id != Frame::NO_ID) {
        *caused.entry(source).or_default() += 1;
    }
    let (all, most) = (caused.values().sum::<usize>(), caused.values().max().unwrap_or(&0));
    println!("One epidemic ends at time {:.1} after {all} infections, {most} of them from one person.", run.time());

    let (contacts, replicates) = ([1.5, 2.0, 3.0], 200);
    let runs = contacts.iter().fold(Ensemble::new(replicates), |runs, &rate| runs.scenario([("contact", rate)]));
    let options = options.observe("share", count(J.get("state").eq("recovered")) / count(true)).times([100.0]);
    let table = model.replicate(people, &options, &runs)?;
    println!("\ncontact  share infected  in a large population");
    for (contact, shares) in contacts.iter().zip(table.floats("share")?.chunks(replicates as usize)) {
        let mean = shares.iter().sum::<f64>() / shares.len() as f64;
        println!("{contact:7}  {mean:14.3}  {:21.3}", final_size(*contact));
    }
    Ok(())
}

/// The root of Kermack and McKendrick's equation for the share ever infected.
fn final_size(reproduction: f64) -> f64 {
    let susceptible = 1.0 - FIRST_CASES as f64 / SIZE as f64;
    (0..200).fold(1.0, |share, _| 1.0 - susceptible * (-reproduction * share).exp())
}
