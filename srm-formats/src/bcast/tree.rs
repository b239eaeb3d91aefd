//! The two key trees. The root is node 0, and the children of node n are 2n+1 and 2n+2.

use std::ops::Range;

use super::derivation::{SubsetKey, blind, child_key, mix};
use super::{Bci, Mask};
use crate::cipher::Key;

/// A full binary tree with 2^height leaves.
#[derive(Clone, Copy)]
pub(super) struct Tree {
    pub height: u32,
}

impl Tree {
    pub(super) fn size(self) -> u32 {
        1 << self.height
    }

    pub(super) fn leaf(self, position: u32) -> u32 {
        self.size() - 1 + position
    }

    /// The positions under `node`.
    pub(super) fn span(self, node: u32) -> Range<u32> {
        let depth = (node + 1).ilog2();
        let width = self.size() >> depth;
        let index = node + 1 - (1 << depth);
        index * width..(index + 1) * width
    }

    /// From the root's child down to the leaf.
    pub(super) fn path(self, position: u32) -> impl DoubleEndedIterator<Item = u32> {
        (1..=self.height).map(move |depth| ((self.size() + position) >> (self.height - depth)) - 1)
    }

    /// What a device holds in the zero-message scheme: the siblings of its path, and so every leaf but its
    /// own.
    pub(super) fn sibling_keys(self, root: &Key, position: u32) -> Vec<(u32, Key)> {
        let mut key = *root;
        let step = |node| {
            let held = (sibling(node), child_key(&key, sibling(node)));
            key = child_key(&key, node);
            held
        };
        self.path(position).map(step).collect()
    }

    /// The key of the devices in `mask`. `None` if a leaf that it needs lies under no node in `held`.
    pub(super) fn subset_key(self, held: &[(u32, Key)], mask: &Mask, salt: Bci) -> Option<Key> {
        let mut subset = SubsetKey::default();
        for mut range in mask.excluded(self.size()) {
            while !range.is_empty() {
                let (node, key) = held.iter().find(|(node, _)| self.span(*node).contains(&range.start))?;
                self.add_leaves(*node, key, &range, &mut subset);
                range.start = self.span(*node).end;
            }
        }
        Some(subset.finish(salt))
    }

    fn add_leaves(self, node: u32, key: &Key, wanted: &Range<u32>, subset: &mut SubsetKey) {
        if node >= self.leaf(0) {
            return subset.add(key);
        }
        for child in [2 * node + 1, 2 * node + 2] {
            let span = self.span(child);
            if span.start < wanted.end && wanted.start < span.end {
                self.add_leaves(child, &child_key(key, child), wanted, subset);
            }
        }
    }

    /// A node's key in the one-way function tree, worked out from all the leaves under it.
    pub(super) fn one_way_key(self, node: u32, leaf_key: &impl Fn(u32) -> Key) -> Key {
        match node.checked_sub(self.leaf(0)) {
            Some(position) => leaf_key(position),
            None => mix(
                &blind(&self.one_way_key(2 * node + 1, leaf_key)),
                &blind(&self.one_way_key(2 * node + 2, leaf_key)),
            ),
        }
    }

    /// What a device holds there: its path's blinded siblings from the second level down, then its own key.
    pub(super) fn one_way_keys(self, position: u32, leaf_key: &impl Fn(u32) -> Key) -> Vec<Key> {
        self.path(position)
            .skip(1)
            .map(|node| blind(&self.one_way_key(sibling(node), leaf_key)))
            .chain([leaf_key(position)])
            .collect()
    }

    /// The key of `node` from what the device at `position` holds. `None` unless the node is on its path.
    pub(super) fn climb(self, held: &[Key], position: u32, node: u32) -> Option<Key> {
        let steps = self.path(position).rev().position(|on_path| on_path == node)?;
        if held.len() != self.height as usize {
            return None;
        }
        let (own, blinded) = held.split_last()?;
        Some(blinded.iter().rev().take(steps).fold(*own, |key, sibling| mix(&blind(&key), sibling)))
    }

    /// The fewest nodes below the root whose leaves are exactly the devices in `mask`.
    pub(super) fn cover(self, mask: &Mask) -> Vec<u32> {
        let mut nodes = Vec::new();
        for (_, mut range) in mask.runs().filter(|run| run.0) {
            while let Some(node) = self
                .path(range.start)
                .find(|node| self.span(*node).start == range.start && self.span(*node).end <= range.end)
                && !range.is_empty()
            {
                range.start = self.span(node).end;
                nodes.push(node);
            }
        }
        nodes
    }
}

pub(super) fn sibling(node: u32) -> u32 {
    if node % 2 == 1 { node + 1 } else { node - 1 }
}
