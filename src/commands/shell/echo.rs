//! A transport that shows what crosses it.

use std::time::Instant;

use srm_client::trace::{Recorder, Tap};
use srm_client::transport::{Transport, TransportError};
use srm_core::apdu::{Class, Command, INS_GET_RESPONSE, Response};
use srm_core::message::Instruction;
use srm_core::{Printable, Protocol};
use srm_lab::spaced_hex;
use srm_lab::trace::{Decoded, Decoder};

use crate::commands::workbench::status_meaning;

/// The handshake's APDUs are certificates and RSA, so only this much of each is shown.
const HANDSHAKE_BYTES: usize = 16;

pub(super) struct Echo {
    inner: Box<dyn Transport>,
    /// Joins the APDUs of each command.
    tap: Tap,
    recorder: Recorder,
    decoder: Decoder,
    is_in_handshake: bool,
}

impl Echo {
    pub(super) fn new(inner: Box<dyn Transport>, is_any_card: bool) -> Self {
        let recorder = Recorder::in_memory();
        let tap = if is_any_card { recorder.tap("").of_any_card() } else { recorder.tap("") };
        Self { inner, tap, recorder, decoder: Decoder::default(), is_in_handshake: false }
    }

    fn hex(&self, bytes: &[u8]) -> String {
        if self.is_in_handshake && bytes.len() > 2 * HANDSHAKE_BYTES {
            let end = &bytes[bytes.len() - 2..];
            format!(
                "{} ... {} ({} bytes)",
                spaced_hex(&bytes[..HANDSHAKE_BYTES]),
                spaced_hex(end),
                bytes.len()
            )
        } else {
            spaced_hex(bytes)
        }
    }

    fn explain_whole_commands(&mut self) {
        for record in self.recorder.take() {
            explain(&self.decoder.record(&record));
        }
    }
}

fn explain(decoded: &Decoded) {
    let filled = |fields: &[(String, String)]| -> Vec<String> {
        let fields = fields.iter().filter(|(name, value)| name != "data" && !value.is_empty());
        fields.map(|(name, value)| format!("{name}: {}", Printable(value))).collect()
    };
    let sent = filled(&decoded.request);
    if !sent.is_empty() {
        say!("  {} with {}", decoded.command, sent.join(", "));
    }
    filled(&decoded.reply).iter().for_each(|field| say!("    {field}"));
    decoded.injected.iter().for_each(|fault| say!("    injected: {}", Printable(fault)));
    decoded.reason.iter().for_each(|reason| say!("    because: {}", Printable(reason)));
    decoded.changes.iter().for_each(|change| say!("    => {change}"));
}

impl Transport for Echo {
    fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>, TransportError> {
        if let [cla, ins, ..] = *apdu
            && ins != INS_GET_RESPONSE
        {
            let handshake = [Instruction::Hello as u8, Instruction::Authenticate as u8];
            self.is_in_handshake = Class(cla).is_srm_in_clear() && handshake.contains(&ins);
        }
        say!("> {}", self.hex(apdu));
        let started = Instant::now();
        let response = self.inner.transmit(apdu);
        match &response {
            Ok(bytes) => say!("< {} : {}", self.hex(bytes), status_meaning(bytes)),
            Err(_) => say!("< no reply"),
        }
        self.tap.explain(self.inner.explanation());
        self.tap.apdu(apdu, response.as_deref().map_err(ToString::to_string), started, None);
        self.explain_whole_commands();
        response
    }

    fn reset(&mut self) -> Result<Vec<u8>, TransportError> {
        self.reset_as(None)
    }

    fn reset_as(&mut self, protocol: Option<Protocol>) -> Result<Vec<u8>, TransportError> {
        say!("> RESET");
        let atr = self.inner.reset_as(protocol)?;
        say!("< {} : the ATR", spaced_hex(&atr));
        Ok(atr)
    }

    fn begin(&mut self) -> Result<bool, TransportError> {
        self.inner.begin()
    }

    fn end(&mut self) {
        self.inner.end();
        self.tap.settle();
        self.explain_whole_commands();
    }

    fn observe(&mut self, command: &Command, response: Option<&Response>) {
        self.inner.observe(command, response);
        say!("  inside > {}", spaced_hex(&[&command.header[..], &command.data].concat()));
        if let Some(bytes) = response.cloned().map(Response::into_bytes) {
            say!("  inside < {} : {}", spaced_hex(&bytes), status_meaning(&bytes));
        }
        self.tap.clear(command, response);
        self.explain_whole_commands();
    }
}
