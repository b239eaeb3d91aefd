//! The frame of a REL document: its context, assets and keys.

use sha1::{Digest, Sha1};
use srm_core::{Action, Asset, ContentId, ContentKey, Esf};
use zeroize::Zeroizing;

use super::permission;
use crate::cipher::{Key, head, unwrap};
use crate::error::{Error, ErrorKind, Result};
use crate::rights::{Draft, MAX_ITEMS};
use crate::xml::{DD, DS, EX, Node, XENC};
use crate::{Keys, Parent, Rights};

/// What the surroundings of a `<rights>` element say about it.
pub(crate) struct Setting<'a> {
    pub id: Option<&'a str>,
    pub domain: bool,
    pub rek: Option<Key>,
    pub omit_keys: bool,
}

impl Setting<'_> {
    pub(crate) fn bare(keys: &Keys) -> Self {
        Self { id: None, domain: false, rek: keys.rek, omit_keys: keys.omit_content_keys }
    }
}

pub(crate) fn read(rights: Node, setting: &Setting) -> Result<Rights> {
    if !rights.children().any(|child| child.name() == "context") {
        return Err(rights.fault("has no <context> with a <version>, so it is not OMA REL"));
    }
    let context = rights.one(EX, "context")?;
    let version = context.one(DD, "version")?;
    let own_id = context.optional(DD, "uid")?.map(Node::text).transpose()?;
    let mut header = Esf::new(setting.id.or(own_id.as_deref()).unwrap_or_default());
    header.drm_version = version.text()?.into();
    header.domain = setting.domain;
    let mut draft = Draft::default();
    if header.drm_version == "1.1" {
        draft.warn(|| version.fault("is 1.1, which REL never had; it is read as 1.0"));
        header.drm_version = "1.0".into();
    }
    if !matches!(&*header.drm_version, "1.0" | "2.0" | "2.1") {
        return Err(
            version.fault(format_args!("is \"{}\"; REL 1.0, 2.0 and 2.1 are known", header.drm_version))
        );
    }
    let agreement = rights.one(EX, "agreement")?;
    if let Some(other) = agreement
        .children()
        .find(|child| child.namespace() == EX && !matches!(child.name(), "asset" | "permission" | "context"))
    {
        return Err(other.fault("is not part of OMA REL, and ignoring it could grant too much"));
    }
    let mut outside_permissions = rights
        .children()
        .filter(|child| !child.is(EX, "agreement"))
        .chain(agreement.children().filter(|child| !child.is(EX, "permission")));
    outside_permissions.try_for_each(permission::refuse_restrictions)?;
    let assets: Vec<_> = agreement.all(EX, "asset").collect();
    let permissions: Vec<_> = agreement.all(EX, "permission").collect();
    for (name, count, least) in [("asset", assets.len(), 1), ("permission", permissions.len(), 0)] {
        if !(least..=MAX_ITEMS).contains(&count) {
            return Err(agreement.fault(format_args!(
                "has {count} <{name}> elements, where ESF takes {least} to {MAX_ITEMS}"
            )));
        }
    }

    // REL has no mark for broadcast content but the id's form and the permission to access it.
    let grants_access =
        permissions.iter().flat_map(|node| node.children()).any(|child| child.name() == "access");
    draft.assets.reserve(assets.len());
    for node in assets {
        asset(node, setting, grants_access, &mut draft)?;
    }
    for node in permissions {
        let Some((covered, mut permission)) = permission::read(node, &mut draft)? else { continue };
        let is_broadcast =
            grants_access || covered.iter().any(|index| is_bci(&draft.assets[*index].content_id));
        if !is_broadcast
            && permission.clauses.extract_if(.., |clause| clause.action == Some(Action::Save)).count() > 0
        {
            draft.warn(|| node.fault("grants save on content that is not broadcast; it is withheld"));
        }
        draft.permissions.push((covered, permission));
    }
    let mut rights = draft.finish(&header)?;
    if header.id.as_str().is_empty() {
        // The id is the same when keys are left out, as far as they can be read.
        let with_keys =
            setting.omit_keys.then(|| read_keys(agreement, setting, grants_access, &rights.esfs)).flatten();
        name_by_content(&mut rights, with_keys)?;
    }
    Ok(rights)
}

/// REL 1.0 has no id. A hash of what was parsed is the same however the file is saved.
fn name_by_content(rights: &mut Rights, with_keys: Option<Vec<Esf>>) -> Result<()> {
    let mut hash = Sha1::new();
    for esf in &rights.esfs {
        hash.update(esf.clone().without_keys().to_bytes()?);
    }
    let stem = format!("rel-{}", hex::encode(&hash.finalize()[..10]));
    let id =
        crate::derived::with_keys(&stem, with_keys.as_ref().unwrap_or(&rights.esfs)).unwrap_or(stem.into());
    rights.esfs.iter_mut().for_each(|esf| esf.id.clone_from(&id));
    Ok(())
}

fn read_keys(agreement: Node, setting: &Setting, grants_access: bool, esfs: &[Esf]) -> Option<Vec<Esf>> {
    let mut draft = Draft::default();
    for node in agreement.all(EX, "asset") {
        asset(node, &Setting { omit_keys: false, ..*setting }, grants_access, &mut draft).ok()?;
    }
    let mut esfs = esfs.to_vec();
    for asset in esfs.iter_mut().flat_map(|esf| &mut esf.assets) {
        let is_it = |keyed: &&Asset| keyed.content_id == asset.content_id && keyed.asset_id == asset.asset_id;
        asset.key = draft.assets.iter().find(is_it)?.key.clone();
    }
    Some(esfs)
}

fn is_bci(id: &ContentId) -> bool {
    id.as_str().starts_with("bci:")
}

fn uid(holder: Node) -> Result<ContentId> {
    let uid = holder.one(EX, "context")?.one(DD, "uid")?;
    Some(uid.text()?)
        .filter(|text| !text.is_empty())
        .map(|text| text.into_owned().into())
        .ok_or_else(|| uid.fault("is empty"))
}

fn asset(node: Node, setting: &Setting, grants_access: bool, draft: &mut Draft) -> Result<()> {
    let mut asset = Asset::new(uid(node)?, None);
    asset.asset_id = node.attribute("id").or(node.attribute("idref")).unwrap_or_default().into();
    if !asset.asset_id.is_empty() && draft.assets.iter().any(|other| other.asset_id == asset.asset_id) {
        return Err(node.fault(format_args!("repeats the id \"{}\"", asset.asset_id)));
    }
    if let Some(inherit) = node.optional(EX, "inherit")? {
        draft.parents.push((asset.content_id.clone(), Parent::Asset(uid(inherit)?)));
    }
    let infos = node.children().filter(|child| child.name() == "KeyInfo" && !setting.omit_keys);
    for info in infos {
        if is_placeholder(info) {
            draft.warn(|| info.fault("is a placeholder, so the asset has no key"));
            continue;
        }
        let mut bytes = key_bytes(info, setting.rek.as_ref())?;
        // The 2005 draft wraps the key and its seed as one value.
        if bytes.len() == 32 && (grants_access || is_bci(&asset.content_id)) {
            draft.seeds.push((asset.content_id.clone(), head::<16>(&bytes[16..]).into()));
            bytes.truncate(16);
        }
        let key = ContentKey::new(&bytes).map_err(|error| Error::from(error).or_at(info.place()))?;
        if asset.key.is_none() && !info.attribute("Id").is_some_and(|id| id.ends_with("authSeed")) {
            asset.key = key;
        } else {
            draft.seeds.extend(key.map(|seed| (asset.content_id.clone(), seed)));
        }
    }
    draft.assets.push(asset);
    Ok(())
}

/// Some writers put an empty value, or one under the algorithm "nop", where there is no key.
fn is_placeholder(info: Node) -> bool {
    let is_sign = |node: Node| match node.name() {
        "EncryptionMethod" => node.attribute("Algorithm") == Some("nop"),
        "CipherValue" => node.content().next().is_none() || node.text().is_ok_and(|text| text.is_empty()),
        _ => false,
    };
    info.all(XENC, "EncryptedKey").flat_map(Node::descendants).any(is_sign)
}

fn key_bytes(info: Node, rek: Option<&Key>) -> Result<Zeroizing<Vec<u8>>> {
    if info.namespace() != DS {
        return Err(info.fault(format_args!("is in the namespace \"{}\", not \"{DS}\"", info.namespace())));
    }
    let Some(encrypted) = info.optional(XENC, "EncryptedKey")? else {
        return if info.children().next().is_none() {
            Ok(Zeroizing::default())
        } else {
            info.one(DS, "KeyValue")?.base64().map(Zeroizing::new)
        };
    };
    if let Some(method) = encrypted.optional(XENC, "EncryptionMethod")? {
        crate::roap::require_algorithm(method, crate::roap::KEY_WRAP)?;
    }
    let value = encrypted.one(XENC, "CipherData")?.one(XENC, "CipherValue")?;
    let rek = rek.ok_or_else(|| {
        value.fault("holds a wrapped key, and no REK was given").for_want_of(crate::Need::Rek)
    })?;
    unwrap(rek, &value.base64()?).ok_or_else(|| {
        value
            .fault("does not unwrap: the REK is wrong or the value is damaged")
            .because(ErrorKind::Unverified)
    })
}
