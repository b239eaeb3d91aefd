//! A device's broadcast keys, in the tag-length format.

use serde::{Deserialize, Serialize};
use srm_core::Field;

use super::bits::{Reader, Writer};
use super::tables::{GROUP_ADDRESS, POSITION};
use crate::error::{Error, Result};

const NAMES: [&str; 11] =
    ["UGK", "SGK", "UDK", "UDF", "LDK", "SLDF", "LLDF", "RIAK", "TDK", "flexible_device_data", "FSGK block"];
/// Bytes, by length code.
const LENGTHS: [usize; 5] = [16, 24, 32, 5, 6];

/// The keys that a device gets at registration. Each key has 128, 192 or 256 bits. `Debug` hides them.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Keyset {
    /// The whole group's key.
    pub ugk: Option<Vec<u8>>,
    /// A fixed group's tree keys, each with its 10-bit position: a node's number, or 0x200 plus a leaf's.
    pub sgks: Vec<(u16, Vec<u8>)>,
    /// The device's own key.
    pub udk: Option<Vec<u8>>,
    /// The device's 40-bit address.
    pub udf: Option<u64>,
    /// The keys of the domains that the device is in.
    pub domains: Vec<DomainKeys>,
    /// The key that BCROs' MAC key derives from.
    pub riak: Option<Vec<u8>>,
    /// The token delivery key, which is carried and not used.
    pub tdk: Option<Vec<u8>>,
    /// The device's place in a flexible group.
    pub flexible: Option<Flexible>,
    /// The flexible group's keys that the device holds.
    pub fsgks: Vec<Vec<u8>>,
}

/// One domain in a keyset.
#[derive(Clone, PartialEq, Eq)]
pub struct DomainKeys {
    /// The local domain key.
    pub ldk: Vec<u8>,
    /// 38 bits of domain id, then 10 of generation.
    pub short_id: u64,
    /// The domain's long id.
    pub long_id: Option<Vec<u8>>,
}

/// A device's place in a flexible group.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Flexible {
    /// The group's address.
    pub group: u64,
    /// The device's position in it.
    pub position: u32,
    /// The group has 2^height devices.
    pub height: u32,
    /// How its keys are derived.
    pub scheme: Scheme,
}

/// How a flexible group addresses a subset.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scheme {
    /// Every member holds the one key; only the mask keeps a device out.
    Plain = 0,
    /// An excluded device cannot work the key out, though two members together can.
    ZeroMessage = 1,
    /// An object names one subtree of a one-way function tree.
    OneWayTree = 2,
}

/// A keyset has no signature, but other bytes hardly ever parse as two items in order.
pub(crate) fn is_keyset(bytes: &[u8]) -> bool {
    bytes.len() <= 0xFFFF
        && Keyset::from_bytes(bytes).is_ok_and(|keyset| {
            keyset.riak.is_some()
                || keyset.udf.is_some()
                || keyset.flexible.is_some()
                || keyset.ugk.is_some() && bytes.len() == 17
        })
}

impl Keyset {
    /// Reads a keyset block.
    ///
    /// # Errors
    /// Names the bit at fault.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        Self::read(bytes, None)
    }

    /// Its fields, also those before a fault. Keys are hidden.
    pub fn annotate(bytes: &[u8]) -> Vec<Field> {
        let mut fields = Vec::new();
        drop(Self::read(bytes, Some(&mut fields)));
        fields
    }

    fn read(bytes: &[u8], notes: Option<&mut Vec<Field>>) -> Result<Self> {
        let r = &mut Reader::new(bytes, 0, notes);
        let mut keyset = Self::default();
        let mut previous = None;
        // Zeros may pad the block. Only a first item can have the tag zero.
        let last_one = bytes
            .iter()
            .rposition(|byte| *byte != 0)
            .map_or(0, |at| (at as u64 + 1) * 8 - u64::from(bytes[at].trailing_zeros()));
        while previous.is_none() || r.position < last_one {
            let tag: usize = r.number("tag", 4)?;
            r.note(*NAMES.get(tag).ok_or_else(|| r.fault(format_args!("{tag:04b} is reserved")))?);
            let in_order = match (previous, tag) {
                (Some(4), _) | (_, 5) => previous == Some(4) && tag == 5,
                (_, 6) => previous == Some(5),
                (Some(1), 1) | (Some(5 | 6), 4) => true,
                _ => previous < Some(tag),
            };
            if !in_order {
                return Err(r.fault(format_args!("{} is repeated or out of order", NAMES[tag])));
            }
            keyset.read_item(r, tag)?;
            previous = Some(tag);
        }
        match previous {
            Some(4) => Err(r.fault("has no SLDF after it")),
            _ if keyset == Self::default() => Err(r.fault("leaves the keyset empty")),
            _ => Ok(keyset),
        }
    }

    fn read_item(&mut self, r: &mut Reader, tag: usize) -> Result<()> {
        let length = |r: &mut Reader, allowed: &[usize]| match LENGTHS.get(r.number::<usize>("length", 3)?) {
            Some(length) if allowed.contains(length) => {
                r.note(format_args!("{length} bytes"));
                Ok(*length)
            }
            _ => Err(r.fault(format_args!("is not one that {} can have", NAMES[tag]))),
        };
        let key = |r: &mut Reader| length(r, &LENGTHS[..3]).and_then(|length| r.secret(NAMES[tag], length));
        let clarifier: u16 = if matches!(tag, 1 | 6 | 9 | 10) { r.number("clarifier", 10)? } else { 0 };
        match (tag, self.domains.last_mut()) {
            (0, _) => self.ugk = Some(key(r)?),
            (1, _) => self.sgks.push((clarifier, key(r)?)),
            (2, _) => self.udk = Some(key(r)?),
            (3, _) => self.udf = Some(length(r, &[5]).and_then(|_| r.number("UDF", 40))?),
            (4, _) => self.domains.push(DomainKeys { ldk: key(r)?, short_id: 0, long_id: None }),
            (5, Some(domain)) => domain.short_id = length(r, &[6]).and_then(|_| r.number("SLDF", 48))?,
            (6, _) if !clarifier.is_multiple_of(8) => return Err(r.fault("is not a whole number of bytes")),
            (6, Some(domain)) => domain.long_id = Some(r.bytes("LLDF", usize::from(clarifier / 8))?),
            (7, _) => self.riak = Some(key(r)?),
            (8, _) => self.tdk = Some(key(r)?),
            (9, _) => self.flexible = Some(r.within(clarifier.into(), read_flexible)?),
            _ => {
                let size = length(r, &LENGTHS[..3])?;
                self.fsgks = r.within(clarifier.into(), |r| {
                    (0..usize::from(clarifier) / size).map(|_| r.secret("FSGK", size)).collect()
                })?;
            }
        }
        Ok(())
    }

    /// Writes the keyset block.
    ///
    /// # Errors
    /// If it is empty, or a key or a number does not fit its field.
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        if *self == Self::default() {
            return Err(Error::malformed("the keyset is empty"));
        }
        if let Some(Flexible { position, height, .. }) = self.flexible
            && position.unbounded_shr(height) > 0
        {
            return Err(Error::malformed(format_args!("a group of 2^{height} has no position {position}")));
        }
        Writer::collect(|w| {
            let keys = |w: &mut Writer, tag, key: &Option<Vec<u8>>| {
                key.iter().try_for_each(|key| write_item(w, tag, None, Some(key.len()), key))
            };
            let number = |w: &mut Writer, tag, bits, value: u64| {
                let bytes = Writer::collect(|w| w.number(NAMES[tag], bits, value))?;
                write_item(w, tag, None, Some(bytes.len()), &bytes)
            };
            keys(w, 0, &self.ugk)?;
            self.sgks.iter().try_for_each(|(position, key)| {
                write_item(w, 1, Some((*position).into()), Some(key.len()), key)
            })?;
            keys(w, 2, &self.udk)?;
            self.udf.iter().try_for_each(|udf| number(w, 3, 40, *udf))?;
            for domain in &self.domains {
                write_item(w, 4, None, Some(domain.ldk.len()), &domain.ldk)?;
                number(w, 5, 48, domain.short_id)?;
                domain.long_id.iter().try_for_each(|id| write_item(w, 6, Some(id.len() * 8), None, id))?;
            }
            keys(w, 7, &self.riak)?;
            keys(w, 8, &self.tdk)?;
            if let Some(flexible) = self.flexible {
                let data = Writer::collect(|w| {
                    GROUP_ADDRESS.write(w, "flexible_group_address", flexible.group)?;
                    POSITION.write(w, "flexible_position_in_group", flexible.position.into())?;
                    w.number("flexible_group_size_indicator", 5, flexible.height)?;
                    w.number("broadcast_encryption_scheme", 2, flexible.scheme as u8)
                })?;
                write_item(w, 9, Some(data.len()), None, &data)?;
            }
            let Some(first) = self.fsgks.first() else { return Ok(()) };
            let size = if self.fsgks.iter().all(|key| key.len() == first.len()) { first.len() } else { 0 };
            write_item(w, 10, Some(size * self.fsgks.len()), Some(size), &self.fsgks.concat())
        })
    }
}

fn write_item(
    w: &mut Writer,
    tag: usize,
    clarifier: Option<usize>,
    length: Option<usize>,
    body: &[u8],
) -> Result<()> {
    w.number("tag", 4, tag)?;
    clarifier.iter().try_for_each(|clarifier| w.number("the clarifier", 10, *clarifier))?;
    if let Some(length) = length {
        let code = LENGTHS
            .iter()
            .position(|known| *known == length)
            .filter(|code| (*code >= 3) == matches!(tag, 3 | 5));
        w.number(
            "length",
            3,
            code.ok_or_else(|| {
                Error::malformed(format_args!("{} needs keys of 16, 24 or 32 bytes", NAMES[tag]))
            })?,
        )?;
    }
    w.bytes(body)
}

fn read_flexible(r: &mut Reader) -> Result<Flexible> {
    let group = GROUP_ADDRESS.read(r, "flexible_group_address")?;
    let position = POSITION.read::<u32>(r, "flexible_position_in_group")?;
    let height = r.number("flexible_group_size_indicator", 5)?;
    if position >> height > 0 {
        return Err(r.fault(format_args!("makes a group too small for the position {position}")));
    }
    let scheme = [Scheme::Plain, Scheme::ZeroMessage, Scheme::OneWayTree]
        .get(r.number::<usize>("broadcast_encryption_scheme", 2)?)
        .copied();
    let scheme = scheme.ok_or_else(|| r.fault("3 is reserved"))?;
    r.skip("padding", u32::try_from(r.left()).unwrap_or(0).min(7))?;
    Ok(Flexible { group, position, height, scheme })
}

impl std::fmt::Debug for Keyset {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Keyset(udf {:?}, {:?}, {:?})", self.udf, self.flexible, self.domains)
    }
}

impl std::fmt::Debug for DomainKeys {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "DomainKeys({})", self.short_id)
    }
}

impl Serialize for Keyset {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        hex::serialize(self.to_bytes().map_err(serde::ser::Error::custom)?, serializer)
    }
}

impl<'de> Deserialize<'de> for Keyset {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        Self::from_bytes(&hex::deserialize::<_, Vec<u8>>(deserializer)?).map_err(serde::de::Error::custom)
    }
}
