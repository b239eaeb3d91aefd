//! Cases about finding rights.

use super::probe::{Checked, Probe, require};
use super::storing::several;
use crate::check::rights::asset;
use srm_core::Handle;
use srm_core::message::{Change, Filter};

pub(super) fn lists(p: &mut Probe, what: &str, filter: &Filter, wanted: &[Handle]) -> Checked {
    let found: Vec<_> = p.list(filter)?.iter().map(|entry| entry.handle).collect();
    require(found == wanted, format!("LIST {what} gave {found:?}, and not {wanted:?}"))
}

pub(super) fn list_filters(p: &mut Probe) -> Checked {
    let esfs = several(p, 2);
    let content = esfs[1].assets[0].content_id.clone();
    let mut other = p.rights(Vec::new());
    other.assets.push(asset(content.as_str()));
    let mut handles = p.install_all(&esfs)?;
    handles.push(p.install(&other)?);

    lists(p, "by rights id", &Filter::Rights(esfs[0].id.clone()), &handles[..2])?;
    lists(p, "by content id", &Filter::Content(content.clone()), &handles[1..])?;
    let start = |id: &str| id[..id.len() - 1].to_owned();
    lists(p, "by the start of a content id", &Filter::Content(start(content.as_str()).into()), &[])?;
    lists(p, "by a content id in capitals", &Filter::Content(content.as_str().to_uppercase().into()), &[])?;
    lists(p, "by the start of a rights id", &Filter::Rights(start(other.id.as_str()).into()), &[])?;
    let all = p.list(&Filter::All)?;
    require(
        handles.iter().all(|handle| all.iter().any(|entry| entry.handle == *handle)),
        "LIST of all leaves rights out",
    )
}

pub(super) fn list_pages(p: &mut Probe) -> Checked {
    let esfs = several(p, 5);
    let handles = p.install_all(&esfs)?;
    let filter = Filter::Rights(esfs[0].id.clone());
    let mut rest = &handles[..];
    let mut after = Handle(0);
    while !rest.is_empty() {
        let (more, entries) = p.page(after, 2, &filter)?;
        let found: Vec<_> = entries.iter().map(|entry| entry.handle).collect();
        let is_next = matches!(found.len(), 1 | 2) && rest.starts_with(&found);
        require(is_next, format!("LIST of two after {after} gave {found:?}, where {rest:?} follow"))?;
        after = found[found.len() - 1];
        rest = &rest[found.len()..];
        require(more || rest.is_empty(), "LIST says that there is no more, and there is")?;
    }
    require(p.page(after, 0, &filter)? == (false, Vec::new()), "LIST after the last handle is not empty")
}

pub(super) fn keys_hidden(p: &mut Probe) -> Checked {
    let (handle, rights) = p.counted()?;
    let content = &rights.assets[0].content_id;
    for when in ["free", "locked"] {
        require(p.read(handle)?.esf.key(content).is_none(), format!("READ shows the key of {when} rights"))?;
        for filter in [Filter::Rights(rights.id.clone()), Filter::Content(content.clone()), Filter::All] {
            let (_, entries) = p.page(Handle(handle.0.saturating_sub(1)), 1, &filter)?;
            require(
                entries.iter().all(|entry| entry.esf.key(content).is_none()),
                format!("LIST shows the key of {when} rights"),
            )?;
        }
        if when == "free" {
            p.hold(Change::Lock(handle))?;
        }
    }
    Ok(())
}
