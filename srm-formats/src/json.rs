//! ESFs as `vsrm convert --json` prints them, so that a state can be edited by hand.

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::Value;
use serde_json::value::RawValue;
use srm_core::{Esf, Printable};

use crate::error::{Error, Place, Result};

/// In one ESF, which is more than the largest has. A value costs far more memory than its text.
const MOST_VALUES: usize = 200_000;

#[derive(Deserialize)]
struct Document {
    esfs: Vec<Item>,
}

#[derive(Deserialize)]
struct Item {
    esf: Esf,
    /// The ESF as it was converted. It counts only for its keys, which `esf` leaves out.
    #[serde(default, with = "hex")]
    hex: Vec<u8>,
}

/// The same document, with its ESFs as they were written. Nothing else of it is kept.
#[derive(Deserialize)]
struct Written<'a> {
    #[serde(borrow)]
    esfs: Vec<WrittenItem<'a>>,
}

#[derive(Deserialize)]
struct WrittenItem<'a> {
    #[serde(borrow)]
    esf: &'a RawValue,
}

/// A trace or a card image may have the word too, though never as a field of its own.
pub(crate) fn is_json(text: &str) -> bool {
    #[derive(Deserialize)]
    struct Fields {
        esfs: Option<IgnoredAny>,
    }
    if !text.trim_start().starts_with('{') || !text.contains("\"esfs\"") {
        return false;
    }
    // One that is malformed gets its reader's error.
    let first = serde_json::Deserializer::from_str(text).into_iter::<Fields>().next();
    !matches!(first, Some(Ok(Fields { esfs: None })))
}

fn parse<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Result<T> {
    serde_json::from_slice(bytes).map_err(|error| {
        let text = error.to_string();
        let cause = text.rsplit_once(" at line ").map_or(text.as_str(), |(cause, _)| cause);
        Error::at(Place::Line(error.line(), error.column()), cause)
    })
}

pub(crate) fn read(bytes: &[u8]) -> Result<Vec<Esf>> {
    let written: Written = parse(bytes)?;
    let is_too_large = |item: &WrittenItem| item.esf.get().matches(['{', '[', ',']).count() > MOST_VALUES;
    if let Some(index) = written.esfs.iter().position(is_too_large) {
        return Err(Error::malformed(format_args!(
            "ESF {}: it has more than {MOST_VALUES} values",
            index + 1
        )));
    }
    let document: Document = parse(bytes)?;
    if document.esfs.is_empty() {
        return Err(Error::malformed("its list \"esfs\" is empty"));
    }
    let read = |(index, item): (usize, Item)| {
        let understood = serde_json::to_value(&item.esf).unwrap_or_default();
        let written: Value = serde_json::from_str(written.esfs[index].esf.get()).unwrap_or_default();
        let esf = match unknown_field(&written, &understood) {
            Some(name) => Err(format!("it has no field \"{}\"", Printable(name))),
            None => item.with_keys(),
        };
        esf.map_err(|cause| Error::malformed(format_args!("ESF {}: {cause}", index + 1)))
    };
    document.esfs.into_iter().enumerate().map(read).collect()
}

/// A misspelt field must not pass for one that was left out, such as an end date.
fn unknown_field<'a>(written: &'a Value, understood: &Value) -> Option<&'a str> {
    match written {
        Value::Object(fields) => {
            fields.iter().filter(|(_, value)| !value.is_null()).find_map(|(name, value)| {
                understood.get(name).map_or(Some(name.as_str()), |known| unknown_field(value, known))
            })
        }
        Value::Array(items) => {
            items.iter().enumerate().find_map(|(index, item)| unknown_field(item, &understood[index]))
        }
        _ => None,
    }
}

impl Item {
    fn with_keys(mut self) -> std::result::Result<Esf, String> {
        self.esf.check().map_err(|error| error.to_string())?;
        if self.hex.is_empty() {
            return Ok(self.esf);
        }
        let converted = Esf::from_bytes(&self.hex).map_err(|error| format!("hex: {error}"))?;
        let ids: Vec<_> = self.esf.assets.iter().map(|asset| asset.content_id.clone()).collect();
        for (index, asset) in self.esf.assets.iter_mut().enumerate().filter(|(_, asset)| asset.key.is_none())
        {
            // An asset whose id was edited keeps the key of its place.
            let renamed = converted.assets.get(index).filter(|old| !ids.contains(&old.content_id));
            asset.key = converted.key(&asset.content_id).or_else(|| renamed?.key.as_ref()).cloned();
        }
        Ok(self.esf)
    }
}
