//! REL for the test issuer.

use srm_core::{Action, Asset, Clause, Constraint, ContentId, ContentKey, Esf};

use crate::cipher::{Key, wrap};
use crate::error::{Error, Result};
use crate::roap::KEY_WRAP;
use crate::text::to_base64;
use crate::xml::{self, DD, DS, EX, OMA, XENC, escape};

/// Rights to be issued. State is not written: counts and durations are issued whole.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Offer {
    /// The rights to write.
    pub esf: Esf,
    /// The asset of a parent rights object that every asset inherits from.
    pub parent: Option<ContentId>,
    /// The authentication seed of broadcast assets.
    pub seed: Option<ContentKey>,
}

impl Offer {
    /// An offer of these rights, with no parent.
    pub fn new(esf: Esf) -> Self {
        Self { esf, parent: None, seed: None }
    }

    /// A REL document whose keys are in the clear, or wrapped under `rek`.
    ///
    /// # Errors
    /// If a text has a character that XML cannot hold, or a key cannot be wrapped.
    pub fn to_rel(&self, rek: Option<&[u8; 16]>) -> Result<String> {
        let rel = format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{}\n",
            self.element("o-ex:rights", None, rek)?
        );
        xml::parse(&rel, |_| Ok(())).map_err(Error::without_line)?;
        Ok(rel)
    }

    pub(crate) fn element(&self, name: &str, id: Option<&str>, rek: Option<&Key>) -> Result<String> {
        let mut assets = String::new();
        for asset in &self.esf.assets {
            assets += &self.asset(asset, rek)?;
        }
        let permissions: String = self
            .esf
            .permissions
            .iter()
            .map(|permission| {
                let clauses: String =
                    permission.clauses.iter().map(|item| format!("\n      {}", clause(item))).collect();
                format!("\n    <o-ex:permission>{clauses}\n    </o-ex:permission>")
            })
            .collect();
        let namespaces = [("o-ex", EX), ("o-dd", DD), ("oma-dd", OMA), ("ds", DS), ("xenc", XENC)]
            .map(|(prefix, uri)| format!(" xmlns:{prefix}=\"{uri}\""))
            .concat();
        let context = tag("o-dd:version", &self.esf.drm_version) + &tag("o-dd:uid", self.esf.id.as_str());
        Ok(format!(
            "<{name}{namespaces}{}>\n  <o-ex:context>{context}</o-ex:context>\n  <o-ex:agreement>\
             {assets}{permissions}\n  </o-ex:agreement>\n</{name}>",
            id_attribute(id.unwrap_or_default())
        ))
    }

    fn asset(&self, asset: &Asset, rek: Option<&Key>) -> Result<String> {
        let context =
            |id: &ContentId| format!("<o-ex:context>{}</o-ex:context>", tag("o-dd:uid", id.as_str()));
        let mut lines = vec![context(&asset.content_id)];
        lines.extend(
            self.parent.iter().map(|parent| format!("<o-ex:inherit>{}</o-ex:inherit>", context(parent))),
        );
        let seed_id = format!(" Id=\"{}_authSeed\"", escape(&asset.asset_id));
        for (key, id) in [(&asset.key, ""), (&self.seed, &seed_id)] {
            let Some(key) = key else { continue };
            let body = match rek {
                None => tag("ds:KeyValue", &to_base64(key.as_bytes())),
                Some(rek) => {
                    let wrapped = wrap(rek, key.as_bytes())
                        .ok_or_else(|| Error::malformed("only a key of 128 or 192 bits can be wrapped"))?;
                    format!(
                        "<xenc:EncryptedKey><xenc:EncryptionMethod Algorithm=\"{KEY_WRAP}\"/><ds:KeyInfo>\
                         <ds:RetrievalMethod URI=\"#K_MAC_and_K_REK\"/></ds:KeyInfo>\
                         <xenc:CipherData>{}</xenc:CipherData></xenc:EncryptedKey>",
                        tag("xenc:CipherValue", &to_base64(wrapped))
                    )
                }
            };
            lines.push(format!("<ds:KeyInfo{id}>{body}</ds:KeyInfo>"));
        }
        Ok(format!(
            "\n    <o-ex:asset{}>\n      {}\n    </o-ex:asset>",
            id_attribute(&asset.asset_id),
            lines.join("\n      ")
        ))
    }
}

fn id_attribute(id: &str) -> String {
    if id.is_empty() { String::new() } else { format!(" o-ex:id=\"{}\"", escape(id)) }
}

fn tag(name: &str, text: &str) -> String {
    format!("<{name}>{}</{name}>", escape(text))
}

fn clause(clause: &Clause) -> String {
    // One <constraint> each: in a shared one, two lists of systems would read as alternatives.
    let systems = clause.constraints.iter().filter(|item| matches!(item, Constraint::System { .. })).count();
    let terms: String = clause
        .constraints
        .chunks(if systems > 1 { 1 } else { usize::MAX })
        .map(|chunk| {
            format!("<o-ex:constraint>{}</o-ex:constraint>", chunk.iter().map(constraint).collect::<String>())
        })
        .collect();
    match clause.action {
        None => terms,
        Some(Action::ExportMove) => format!("<oma-dd:export oma-dd:mode=\"move\">{terms}</oma-dd:export>"),
        Some(Action::ExportCopy) => format!("<oma-dd:export oma-dd:mode=\"copy\">{terms}</oma-dd:export>"),
        Some(Action::Access) => format!("<oma-dd:access>{terms}</oma-dd:access>"),
        Some(action) => format!("<o-dd:{action}>{terms}</o-dd:{action}>"),
    }
}

fn constraint(constraint: &Constraint) -> String {
    match constraint {
        Constraint::Count { original, .. } => tag("o-dd:count", &original.to_string()),
        Constraint::TimedCount { original, timer, .. } => {
            format!("<oma-dd:timed-count oma-dd:timer=\"{timer}\">{original}</oma-dd:timed-count>")
        }
        Constraint::Datetime { start, end } => {
            let bounds = [("o-dd:start", start), ("o-dd:end", end)]
                .map(|(name, time)| time.map(|time| tag(name, &time.to_string())).unwrap_or_default());
            format!("<o-dd:datetime>{}</o-dd:datetime>", bounds.concat())
        }
        Constraint::Interval { length, .. } => tag("o-dd:interval", length.as_str()),
        Constraint::Accumulated { original, .. } => tag("o-dd:accumulated", original.as_str()),
        Constraint::Individual { identities } => {
            format!(
                "<o-dd:individual><o-ex:context>{}</o-ex:context></o-dd:individual>",
                identities.iter().map(|id| tag("o-dd:uid", id)).collect::<String>()
            )
        }
        Constraint::System { systems } => {
            let context = |system: &srm_core::System| {
                format!(
                    "<o-ex:context>{}{}</o-ex:context>",
                    tag("o-dd:version", &system.version),
                    tag("o-dd:uid", &system.uid)
                )
            };
            format!("<oma-dd:system>{}</oma-dd:system>", systems.iter().map(context).collect::<String>())
        }
    }
}
