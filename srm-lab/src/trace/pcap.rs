//! GSMTAP in made-up IPv4 and UDP, which Wireshark's SIM dissector reads.

use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use srm_core::apdu::{Apdu, CLA_CHAINED, INS_GET_RESPONSE};

use super::Record;

const PORT: [u8; 2] = 4729_u16.to_be_bytes();
const LOOPBACK: [u8; 4] = [127, 0, 0, 1];

/// A packet for each answered APDU. ATRs only with `resets`, as Wireshark 4.0 shows them as garbled APDUs.
///
/// # Errors
/// If a record's time does not fit the format.
pub fn to_pcap(records: &[Record], resets: bool) -> std::io::Result<Vec<u8>> {
    let header = PcapHeader { datalink: DataLink::RAW, ..PcapHeader::default() };
    let mut writer = PcapWriter::with_header(Vec::new(), header).map_err(std::io::Error::other)?;
    for (record, exchange) in
        records.iter().flat_map(|record| record.exchanges.iter().map(move |exchange| (record, exchange)))
    {
        let is_atr = record.reset && resets && (2..=33).contains(&exchange.response.len());
        for payload in if is_atr {
            vec![exchange.response.clone()]
        } else {
            in_t0_shape(&exchange.command, &exchange.response)
        } {
            let packet = packet(is_atr, &payload);
            let length = u32::try_from(packet.len()).unwrap_or(u32::MAX);
            let packet = PcapPacket::new(Duration::from_micros(exchange.start), length, &packet)
                .map_err(std::io::Error::other)?;
            writer.write_packet(&packet).map_err(std::io::Error::other)?;
        }
    }
    Ok(writer.into_inner())
}

/// The dissector knows only a one-byte length, so a longer exchange is shown as the chain that T=0 would
/// need.
fn in_t0_shape(command: &[u8], response: &[u8]) -> Vec<Vec<u8>> {
    let (Some(apdu), Some((data, status))) = (Apdu::parse(command), response.split_last_chunk::<2>()) else {
        return Vec::new();
    };
    let [cla, ins, p1, p2] = apdu.header;
    let low = |length: usize| length.to_le_bytes()[0];
    let mut sent: Vec<_> = apdu.data.chunks(255).collect();
    let last = sent.pop().unwrap_or_default();
    let mut packets: Vec<_> = sent
        .iter()
        .map(|piece| [&[cla | CLA_CHAINED, ins, p1, p2, 255], *piece, &[0x90, 0x00]].concat())
        .collect();
    for start in (0..data.len().max(1)).step_by(256) {
        let (piece, left) =
            (&data[start..data.len().min(start + 256)], data.len().saturating_sub(start + 256));
        let head = match start {
            0 => [&[cla, ins, p1, p2, low(if last.is_empty() { piece.len() } else { last.len() })], last]
                .concat(),
            _ => vec![0, INS_GET_RESPONSE, 0, 0, low(piece.len())],
        };
        packets
            .push([&head[..], piece, &if left == 0 { *status } else { [0x61, low(left.min(256))] }].concat());
    }
    packets
}

fn packet(is_atr: bool, payload: &[u8]) -> Vec<u8> {
    let gsmtap = [2, 4, 4, 0, 0, 0, 0, 0, 0, 0, 0, 0, is_atr.into(), 0, 0, 0];
    let length = |headers: usize| u16::try_from(headers + payload.len()).unwrap_or(u16::MAX).to_be_bytes();
    let mut ip = [&[0x45, 0][..], &length(44), &[0, 0, 0x40, 0, 64, 17, 0, 0], &LOOPBACK, &LOOPBACK].concat();
    let sum: u32 = ip.as_chunks().0.iter().map(|word| u32::from(u16::from_be_bytes(*word))).sum();
    ip[10..12].copy_from_slice(&(0xFFFF - sum % 0xFFFF).to_be_bytes()[2..]);
    [&ip[..], &PORT, &PORT, &length(24), &[0, 0], &gsmtap, payload].concat()
}
