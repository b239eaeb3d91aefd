//! The slots that pcscd has opened, and what the reader says about itself.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use srm_io::Address;

use crate::Dword;
use crate::slot::{Code, Config, Slot};

/// pcscd's limit on readers, each slot counting as one.
const MAX_SLOTS: u8 = 16;
const MAX_APDU_DATA: u32 = 0xFFFF;
const GET_FEATURE_REQUEST: Dword = 0x4200_0D48;
const GET_TLV_PROPERTIES: u32 = 0x4233_0012;

/// The capabilities that pcscd asks for, as pcsc-lite's `ifdhandler.h` and `reader.h` name them.
mod tag {
    use crate::Dword;

    pub(super) const IFD_ATR: Dword = 0x0303;
    pub(super) const IFD_SLOT_THREAD_SAFE: Dword = 0x0FAC;
    pub(super) const IFD_THREAD_SAFE: Dword = 0x0FAD;
    pub(super) const IFD_SLOTS_NUMBER: Dword = 0x0FAE;
    pub(super) const IFD_SIMULTANEOUS_ACCESS: Dword = 0x0FAF;
    pub(super) const IFD_POLLING_THREAD_KILLABLE: Dword = 0x0FB1;
    pub(super) const VENDOR_NAME: Dword = 0x0001_0100;
    pub(super) const VENDOR_IFD_SERIAL_NO: Dword = 0x0001_0103;
    pub(super) const MAXINPUT: Dword = 0x0007_A007;
    pub(super) const CURRENT_PROTOCOL_TYPE: Dword = 0x0008_0201;
    pub(super) const ICC_PRESENCE: Dword = 0x0009_0300;
    pub(super) const ICC_INTERFACE_STATUS: Dword = 0x0009_0301;
    pub(super) const ATR_STRING: Dword = 0x0009_0303;
}

/// pcscd's interface passes no context, only the logical unit number.
static SLOTS: Mutex<BTreeMap<Dword, Arc<Slot>>> = Mutex::new(BTreeMap::new());

/// `unix:PATH` or `tcp:HOST:PORT`, then optionally `:slots=N` and `:timeout=SECONDS`.
fn parse(name: &str) -> Option<Config> {
    let mut path = Some(name).filter(|name| name.starts_with("unix:") || name.starts_with("tcp:"))?;
    let mut slots = 1;
    let mut seconds = 30;
    while let Some((rest, (key, value))) =
        path.rsplit_once(':').and_then(|(rest, option)| Some((rest, option.split_once('=')?)))
    {
        match key {
            "slots" => slots = value.parse().ok().filter(|slots| (1..=MAX_SLOTS).contains(slots))?,
            "timeout" => seconds = value.parse().ok().filter(|seconds| *seconds > 0)?,
            _ => return None,
        }
        path = rest;
    }
    Some(Config { address: path.parse().ok()?, slots, timeout: Duration::from_secs(seconds) })
}

pub(crate) fn open(lun: Dword, name: &str) -> Result<(), Code> {
    let Some(config) = parse(name) else {
        crate::log::error(&format!(
            "the DEVICENAME {name:?} is not unix:PATH or tcp:HOST:PORT, with :slots=1 to 16 and :timeout=SECONDS"
        ));
        return Err(Code::NoSuchDevice);
    };
    let slot = Slot::open(config, lun.to_le_bytes()[0])?;
    let replaced = SLOTS.lock().insert(lun, slot);
    replaced.iter().for_each(|slot| slot.close());
    Ok(())
}

pub(crate) fn close(lun: Dword) -> Result<(), Code> {
    let slot = SLOTS.lock().remove(&lun);
    slot.map(|slot| slot.close()).ok_or(Code::NoSuchDevice)
}

pub(crate) fn slot(lun: Dword) -> Result<Arc<Slot>, Code> {
    SLOTS.lock().get(&lun).cloned().ok_or(Code::NoSuchDevice)
}

pub(crate) fn capability(lun: Dword, tag: Dword) -> Result<Vec<u8>, Code> {
    Ok(match tag {
        // Slots, and readers, may be used from several threads at once.
        tag::IFD_SLOT_THREAD_SAFE | tag::IFD_THREAD_SAFE => vec![1],
        tag::IFD_SLOTS_NUMBER => vec![slot(lun)?.config.slots],
        tag::IFD_SIMULTANEOUS_ACCESS => vec![MAX_SLOTS],
        // The waiting thread must not be cancelled: that would unwind through Rust.
        tag::IFD_POLLING_THREAD_KILLABLE => vec![0],
        tag::IFD_ATR | tag::ATR_STRING => slot(lun)?.atr(),
        tag::VENDOR_NAME => b"vsrm\0".into(),
        tag::VENDOR_IFD_SERIAL_NO => serial_number(&slot(lun)?.config.address),
        tag::CURRENT_PROTOCOL_TYPE => {
            slot(lun)?.protocol().map_or(0, |protocol| 1_u32 << protocol).to_ne_bytes().into()
        }
        // 2 is a card in its place.
        tag::ICC_PRESENCE => vec![2 * u8::from(slot(lun)?.is_present())],
        tag::ICC_INTERFACE_STATUS => vec![u8::from(!slot(lun)?.atr().is_empty())],
        tag::MAXINPUT => (MAX_APDU_DATA + 9).to_ne_bytes().into(),
        _ => return Err(Code::UnknownTag),
    })
}

/// A hash of the address (FNV-1a), so that a reader keeps its number and two readers differ.
fn serial_number(address: &Address) -> Vec<u8> {
    let mix = |hash: u32, byte: u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    format!("{:08X}\0", address.to_string().bytes().fold(0x811C_9DC5, mix)).into()
}

/// PC/SC part 10: the list of features, and the one feature, which tells the largest APDU.
pub(crate) fn control(code: Dword) -> Result<Vec<u8>, Code> {
    match code {
        GET_FEATURE_REQUEST => Ok([&[0x12, 4], &GET_TLV_PROPERTIES.to_be_bytes()[..]].concat()),
        _ if code == Dword::from(GET_TLV_PROPERTIES) => {
            Ok([&[0x0A, 4], &MAX_APDU_DATA.to_le_bytes()[..]].concat())
        }
        _ => Err(Code::NotSupported),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slot_opens_empty_without_a_daemon_and_closing_ends_its_thread() {
        open(7, "unix:/nonexistent/vsrm.sock").unwrap();
        let opened = slot(7).unwrap();
        assert!(!opened.is_present());
        assert!(matches!(opened.transmit(&[0; 4]), Err(Code::NotPresent)));
        close(7).unwrap();
        assert_eq!(Arc::strong_count(&opened), 1);
    }

    #[test]
    fn a_device_name_gives_the_socket_and_its_options() {
        let config = parse("unix:/run/a:b/vsrm.sock:slots=16:timeout=2").unwrap();
        assert_eq!(
            (config.address, config.slots, config.timeout.as_secs()),
            (Address::Unix("/run/a:b/vsrm.sock".into()), 16, 2)
        );
        assert_eq!(parse("tcp:host:7816:slots=2").unwrap().address, Address::Tcp("host:7816".into()));
        for bad in ["tcp:host", "/run/vsrm.sock", "unix:/a:slots=17", "unix:/a:slots=0", "unix:/a:speed=1"] {
            assert!(parse(bad).is_none(), "{bad}");
        }
    }
}
