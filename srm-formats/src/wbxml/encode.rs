//! XML to WBXML.

use std::collections::HashMap;

use super::tables::{Codes, TRIGGER_ID, code};
use super::{END, HAS_ATTRIBUTES, HAS_CONTENT, LITERAL, OPAQUE, STR_I};
use crate::error::Result;
use crate::xml::{Child, Node};

const VERSION_1_3: u8 = 0x03;
const UTF_8: u8 = 0x6A;

pub(super) fn encode(root: Node, codes: &Codes) -> Result<Vec<u8>> {
    let mut encoder = Encoder { codes, body: Vec::new(), strings: Vec::new(), offsets: HashMap::new() };
    encoder.element(root)?;
    Ok([vec![VERSION_1_3, TRIGGER_ID, UTF_8], number(encoder.strings.len()), encoder.strings, encoder.body]
        .concat())
}

struct Encoder<'a> {
    codes: &'a Codes,
    body: Vec<u8>,
    /// The string table holds only the names that have no code.
    strings: Vec<u8>,
    offsets: HashMap<String, usize>,
}

impl Encoder<'_> {
    fn element(&mut self, node: Node) -> Result<()> {
        let has_attributes = node.raw_attributes().next().is_some();
        let has_content = node.content().next().is_some();
        let flags = (u8::from(has_attributes) * HAS_ATTRIBUTES) | (u8::from(has_content) * HAS_CONTENT);
        self.name(&self.codes.tags, &node.prefixed_name(), flags);
        for (name, value) in node.raw_attributes() {
            self.name(&self.codes.attributes, &name, 0);
            match code(&self.codes.values, value) {
                Some(code) => self.body.push(code | 0x80),
                None => self.string(value),
            }
        }
        self.body.extend(has_attributes.then_some(END));
        for child in node.content() {
            match child {
                Child::Element(child) => self.element(child)?,
                Child::Text(text) if text.trim_ascii().is_empty() => {
                    self.body.extend([&[OPAQUE], &number(text.len())[..], text.as_bytes()].concat())
                }
                Child::Text(text) => self.string(text),
                Child::Instruction => {
                    return Err(node
                        .fault("holds a processing instruction, which a trigger in WBXML cannot")
                        .without_line());
                }
            }
        }
        self.body.extend(has_content.then_some(END));
        Ok(())
    }

    fn name(&mut self, lists: &[&[&str]], name: &str, flags: u8) {
        if let Some(code) = code(lists, name) {
            return self.body.push(code | flags);
        }
        let offset = *self.offsets.entry(name.into()).or_insert_with(|| {
            self.strings.extend(name.bytes().chain([0]));
            self.strings.len() - name.len() - 1
        });
        self.body.push(LITERAL | flags);
        self.body.extend(number(offset));
    }

    fn string(&mut self, text: &str) {
        self.body.extend([STR_I].into_iter().chain(text.bytes()).chain([0]));
    }
}

/// Seven bits a byte, most significant first.
fn number(value: usize) -> Vec<u8> {
    let septets = (usize::BITS - value.leading_zeros()).div_ceil(7).max(1);
    (0..septets)
        .rev()
        .map(|index| (value >> (7 * index)).to_le_bytes()[0] & 0x7F | if index > 0 { 0x80 } else { 0 })
        .collect()
}
