//! The model file, which Python and Rust both read and write. `docs/reference.md` describes it.

use serde::{Deserialize, Serialize};

use super::event::{Definition, Event};
use super::{Model, Trait};
use crate::error::{Result, bail};
use crate::expr::json::{Reader, Stored, Writer, parse, print};

const FORMAT: &str = "ibmpop-model";
/// Raise this, and migrate older files in `from_json`, whenever the layout changes.
const VERSION: u64 = 1;

#[derive(Deserialize)]
struct Header {
    format: String,
    version: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    format: String,
    version: u64,
    traits: Vec<(String, Trait)>,
    age_max: Option<f64>,
    events: Vec<Definition<usize>>,
    nodes: Vec<Stored>,
}

impl Model {
    /// The model in a versioned format that every later release reads, in Python or in Rust.
    pub fn to_json(&self) -> Result<String> {
        let mut writer = Writer::default();
        let events =
            self.parts.events.iter().map(|event| event.0.map(|expr| writer.add(expr))).collect::<Result<_>>()?;
        let (traits, age_max) = (self.parts.traits.clone(), self.parts.age_max);
        print(&File { format: FORMAT.into(), version: VERSION, traits, age_max, events, nodes: writer.nodes })
    }

    /// Reads and checks what [`Model::to_json`] wrote.
    pub fn from_json(text: &str) -> Result<Self> {
        let Header { format, version } = parse(text)?;
        if format != FORMAT {
            bail!(Model, "the JSON is not that of a model: its format is not {FORMAT:?}");
        } else if version != VERSION {
            bail!(Model, "the model has format version {version}, but this release reads {VERSION}; upgrade ibmpop");
        }
        let File { traits, age_max, events, nodes, .. } = parse(text)?;
        let nodes = Reader::new(nodes)?;
        let events = events.iter().map(|event| event.map(|&place| nodes.get(place)).map(Event));
        Self::new(
            traits.iter().map(|(name, ty)| (name.as_str(), ty.clone())),
            events.collect::<Result<Vec<_>>>()?,
            age_max,
        )
    }
}
