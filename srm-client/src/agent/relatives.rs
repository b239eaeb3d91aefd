//! Finding a child's parents among rights that are installed together.

use std::collections::{BTreeSet, HashMap};

use srm_core::ContentId;
use srm_formats::{Parent, Rights};

/// An index of rights that are installed together, so that each child finds its parents without a search.
#[derive(Debug)]
pub struct Relatives<'a> {
    rights: Vec<&'a Rights>,
    by_content: HashMap<&'a ContentId, Vec<usize>>,
    /// Sorted. A broadcast parent is named by the start of its id.
    by_id: Vec<(&'a str, usize)>,
}

impl<'a> Relatives<'a> {
    /// Indexes the rights.
    pub fn new(rights: impl IntoIterator<Item = &'a Rights>) -> Self {
        let rights: Vec<_> = rights.into_iter().collect();
        let mut by_content = HashMap::<_, Vec<_>>::new();
        for (index, one) in rights.iter().enumerate() {
            for asset in one.esfs().iter().flat_map(|esf| &esf.assets) {
                let holders = by_content.entry(&asset.content_id).or_default();
                if holders.last() != Some(&index) {
                    holders.push(index);
                }
            }
        }
        let mut by_id: Vec<_> = rights.iter().map(|one| one.id().as_str()).zip(0..).collect();
        by_id.sort_unstable();
        Self { rights, by_content, by_id }
    }

    /// What to give [`Agent::install_among`](super::Agent::install_among) with `child`.
    pub fn parents_of(&self, child: &Rights) -> Vec<Rights> {
        let mut found = BTreeSet::<usize>::new();
        for (_, parent) in child.parents() {
            match parent {
                Parent::Asset(content) => found.extend(self.by_content.get(content).into_iter().flatten()),
                Parent::Purchase { item, period } => {
                    let prefix = Parent::id_prefix(*item, *period);
                    let first = self.by_id.partition_point(|(id, _)| *id < prefix.as_str());
                    let matching = self.by_id[first..].iter().take_while(|(id, _)| id.starts_with(&prefix));
                    found.extend(matching.map(|(_, index)| index));
                }
            }
        }
        found.into_iter().map(|index| self.rights[index].clone()).collect()
    }
}

pub(super) fn may_inherit_from(child: &Rights, other: &Rights) -> bool {
    child.parents().iter().any(|(_, parent)| match parent {
        Parent::Asset(content) => other.esfs().iter().any(|esf| esf.asset(content).is_some()),
        Parent::Purchase { item, period } => {
            other.id().as_str().starts_with(&Parent::id_prefix(*item, *period))
        }
    })
}
