//! The keys that the test issuer and the packager take, unless they are given one.

use srm_core::{ContentId, ContentKey};
use srm_formats::bcast::{Bci, Group};

use crate::context::Context;
use crate::error::CliResult;

/// A broadcast's key is its group's, so that REL rights and BCROs for it agree.
pub(crate) fn content_key(id: &ContentId, group: Option<&str>, cx: &Context) -> CliResult<ContentKey> {
    match broadcast(id, group, cx)? {
        Some((group, bci)) => Ok(group.content_key(bci)),
        None => Ok(cx.home()?.content_key(id)?),
    }
}

pub(crate) fn seed(id: &ContentId, group: Option<&str>, cx: &Context) -> CliResult<ContentKey> {
    match broadcast(id, group, cx)? {
        Some((group, bci)) => Ok(group.seed(bci)),
        None => Ok(cx.home()?.content_key(&format!("seed of {}", id.as_str()).into())?),
    }
}

/// With no group named, the one that the device was registered in last, else the first.
fn broadcast(id: &ContentId, named: Option<&str>, cx: &Context) -> CliResult<Option<(Group, Bci)>> {
    let Some((bci, _)) = Bci::of(id) else { return Ok(None) };
    let home = cx.home()?;
    if let Some(name) = named {
        return Ok(Some((home.group(name)?, bci)));
    }
    let groups = home.group_names()?.iter().map(|name| home.group(name)).collect::<Result<Vec<_>, _>>()?;
    let registrations = cx
        .existing_device()?
        .map(|device| device.settings())
        .transpose()?
        .map(|settings| settings.registrations);
    let mut baks =
        registrations.iter().flatten().rev().filter_map(|registration| registration.keyset.bak().ok());
    let own = baks.find_map(|bak| groups.iter().find(|group| group.bak() == bak));
    Ok(own.or(groups.first()).map(|group| (group.clone(), bci)))
}
