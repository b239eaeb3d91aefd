//! Whole-system tests, through real processes and against programs that we did not write.

mod answers;
mod attached;
#[cfg(feature = "pcsc")]
mod bridging;
mod broadcast;
mod broadcast_meaning;
mod c_library;
mod ccid_hosts;
mod certificates;
mod channels;
mod commands;
mod containers;
mod content;
mod crashes;
#[cfg(feature = "pcsc")]
mod current_pcscd;
mod daemon;
mod drivers;
mod gate;
#[cfg(feature = "pcsc")]
mod guest;
mod hardening;
mod hosts;
mod inputs;
mod interruptions;
mod known_state;
mod lab;
mod legacy_ids;
mod manual;
mod pages;
#[cfg(feature = "pcsc")]
mod pcsc;
#[cfg(feature = "pcsc")]
mod pcscd_2;
mod pki;
mod power_loss;
mod promises;
mod protected;
mod reasons;
mod rigs;
mod samples;
mod sandbox;
mod scripts;
#[cfg(feature = "pcsc")]
mod serial;
mod shell;
mod signatures;
mod simulators;
mod targets;
mod traces;
mod typing;
#[cfg(feature = "pcsc")]
mod usb;
mod vectors;
mod verdicts;
mod wireshark;
mod wrappers;
