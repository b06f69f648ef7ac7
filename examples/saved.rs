//! Runs a model saved by `to_json`, in Python or in Rust, and prints everyone who lived as tab-separated text.
//!
//! `cargo run --release --example saved MODEL.json UNTIL SEED`. The run starts with nobody, so the model needs an entry.

use std::error::Error;
use std::io::{BufWriter, Write, stdout};

use ibmpop::{Column, Frame, Model, Options, Population};

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [path, until, seed] = &arguments[..] else { return Err("usage: saved MODEL.json UNTIL SEED".into()) };
    let model = Model::from_json(&std::fs::read_to_string(path)?)?;
    let people = model.simulate(Population::new(0), &Options::until(until.parse()?).seed(seed.parse()?))?.population();

    let mut out = BufWriter::new(stdout().lock());
    writeln!(out, "{}", people.columns().map(|(name, _)| name).collect::<Vec<_>>().join("\t"))?;
    for row in 0..people.len() {
        writeln!(out, "{}", people.columns().map(|(_, column)| cell(column, row)).collect::<Vec<_>>().join("\t"))?;
    }
    Ok(out.flush()?)
}

/// A value as text; nothing for a null.
fn cell(column: &Column, row: usize) -> String {
    match column {
        Column::Bool(values) => values[row].to_string(),
        Column::Int(values) if values[row] != Frame::NO_ID => values[row].to_string(),
        Column::Float(values) if !values[row].is_nan() => values[row].to_string(),
        _ => column.label(row).unwrap_or_default().to_owned(),
    }
}
