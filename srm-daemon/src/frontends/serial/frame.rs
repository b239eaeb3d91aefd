//! CCID on a serial line, as a GemPC Twin frames it and libccid's `ccid_serial.c` reads it.

use std::time::Instant;

use crate::frontends::ccid::{
    HEADER, LONGEST_TPDU, Level, Link, LinkError, Reader, is_time_extension, lrc, stated_length,
};

const SYNC: u8 = 0x03;
const ACK: u8 = 0x06;
/// Asks for the frame again.
const NAK: [u8; 3] = [SYNC, 0x15, SYNC ^ 0x15];
/// Any byte from 80 up, between frames, restarts the host's wait.
const TIME_REQUEST: u8 = 0x80;

/// A frame is SYNC, ACK, a message and an LRC. The reader echoes a command before it replies.
pub(crate) struct Twin;

impl Link for Twin {
    const LEVEL: Level = Level::Tpdu;
    const IS_LOSSY: bool = true;

    fn receive(
        &mut self,
        input: &[u8],
        reader: &mut Reader,
        now: Instant,
        output: &mut Vec<u8>,
    ) -> Result<usize, LinkError> {
        let message = match input {
            [] | [SYNC] => return Ok(0),
            [SYNC, ACK, message @ ..] => message,
            // Noise, up to the next byte that may start a frame.
            [_, rest @ ..] => return Ok(1 + rest.iter().take_while(|byte| **byte != SYNC).count()),
        };
        let Some(length) = stated_length(message) else { return Ok(0) };
        if length > HEADER + LONGEST_TPDU {
            tracing::info!(
                "a serial frame is refused: its message would have {length} bytes, and 271 is the most"
            );
            output.extend(NAK);
            return Ok(2);
        }
        let Some(frame) = input.get(..length + 3) else { return Ok(0) };
        if lrc(frame) == 0 {
            output.extend(frame);
            reader.receive(&message[..length], now);
        } else {
            tracing::info!("a serial frame is refused: its check byte is wrong");
            output.extend(NAK);
        }
        Ok(frame.len())
    }

    fn send(&mut self, reader: &mut Reader, _: Instant, output: &mut Vec<u8>) {
        while let Some(reply) = reader.take_reply() {
            // After a whole frame the host would expect another echo.
            if is_time_extension(&reply) {
                output.push(TIME_REQUEST);
                continue;
            }
            output.extend([SYNC, ACK]);
            output.extend(&reply);
            output.push(SYNC ^ ACK ^ lrc(&reply));
        }
    }
}
