//! A device's store.

use std::ffi::c_char;

use srm_client::{Device, Settings};

use crate::boundary::{Outcome, guard};
use crate::pointers::{self, borrowed, create, free, text, texts};

/// A device: its key, its own rights and its journal, in one file that several processes may share.
pub struct DeviceHandle(pub(crate) Device);

/// Makes a device in a new file. Its key, its certificates and the anchors that it trusts are PEM text.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vsrm_device_create(
    path: *const c_char,
    key: *const c_char,
    certificates: *const c_char,
    anchors: *const c_char,
    device: *mut *mut DeviceHandle,
) -> Outcome {
    // SAFETY: the header's contract.
    unsafe {
        create(device, || {
            let pem = |pointer, name| text(pointer, name).map(str::as_bytes);
            let settings = Settings::from_pem(
                pem(key, "key")?,
                pem(certificates, "certificates")?,
                pem(anchors, "anchors")?,
            )?;
            Ok(DeviceHandle(Device::create(pointers::path(path)?, &settings)?))
        })
    }
}

/// Makes a device that nobody has certified, in a new file. It can use open cards only.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vsrm_device_create_uncertified(
    path: *const c_char,
    device: *mut *mut DeviceHandle,
) -> Outcome {
    // SAFETY: the header's contract.
    unsafe {
        create(device, || Ok(DeviceHandle(Device::create(pointers::path(path)?, &Settings::uncertified()?)?)))
    }
}

/// Opens a device's file, such as devices/default.db in a home.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vsrm_device_open(path: *const c_char, device: *mut *mut DeviceHandle) -> Outcome {
    // SAFETY: the header's contract.
    unsafe { create(device, || Ok(DeviceHandle(Device::open(pointers::path(path)?)?))) }
}

/// Stores revocation lists, given as PEM text, for agents that are made later.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vsrm_device_accept_crl(device: *const DeviceHandle, crl: *const c_char) -> Outcome {
    // SAFETY: the header's contract.
    guard(|| unsafe {
        let pem = text(crl, "crl")?;
        Ok(borrowed(device, "device")?.0.configure(|settings| settings.accept_lists(pem.as_bytes()))??)
    })
}

/// Stores the user's identities and the target systems, for agents that are made later.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vsrm_device_set_names(
    device: *const DeviceHandle,
    identities: *const *const c_char,
    identity_count: usize,
    systems: *const *const c_char,
    system_count: usize,
) -> Outcome {
    // SAFETY: the header's contract.
    guard(|| unsafe {
        let identities = texts(identities, identity_count, "identities")?;
        let systems = texts(systems, system_count, "systems")?;
        Ok(borrowed(device, "device")?.0.configure(|settings| {
            settings.identities = identities;
            settings.systems = systems;
        })?)
    })
}

/// Closes a device.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn vsrm_device_free(device: *mut DeviceHandle) {
    // SAFETY: the header's contract.
    unsafe { free(device) }
}
