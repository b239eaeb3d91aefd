//! ESFs as `vsrm convert --json` prints them, so that a state can be edited by hand.

use serde::Deserialize;
use serde_json::Value;
use srm_core::{Esf, Printable};

use crate::error::{Error, Place, Result};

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

pub(crate) fn is_json(text: &str) -> bool {
    text.trim_start().starts_with('{') && text.contains("\"esfs\"") && !text.contains("\"vsrm_")
}

pub(crate) fn read(bytes: &[u8]) -> Result<Vec<Esf>> {
    let document: Document = serde_json::from_slice(bytes).map_err(|error| {
        let text = error.to_string();
        let cause = text.rsplit_once(" at line ").map_or(text.as_str(), |(cause, _)| cause);
        Error::at(Place::Line(error.line(), error.column()), cause)
    })?;
    if document.esfs.is_empty() {
        return Err(Error::malformed("its list \"esfs\" is empty"));
    }
    let written: Value = serde_json::from_slice(bytes).unwrap_or_default();
    let read = |(index, item): (usize, Item)| {
        let understood = serde_json::to_value(&item.esf).unwrap_or_default();
        let esf = match unknown_field(&written["esfs"][index]["esf"], &understood) {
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
