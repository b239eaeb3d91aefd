"""Turns the trace of a script into seeds for the targets that take APDUs, messages and frames, and for the links."""

import functools
import json
import operator
import struct
import sys
from pathlib import Path


def link_seeds(commands: list[bytes]) -> dict[str, bytes]:
    """What a host sends on each link to power the card and pass it these commands."""
    bodies: list[tuple[int, bytes]] = [(0x62, b""), (0x65, b"")] + [(0x6F, apdu[:255]) for apdu in commands[:8]]
    seeds: dict[str, bytes] = {
        "serial": b"",
        "usbredir": struct.pack("<III64xI", 0, 68, 0, 0x52),
        "usbip": struct.pack(">HHI32s", 0x0111, 0x8003, 0, b"1-1"),
        # A power-up, a card that speaks T=1, and an I-block that is run and answered.
        "ccid": bytes.fromhex("00 620000 020000 0309033B8001 050001AA 020000 0309029000"),
    }
    for kind, body in bodies:
        message: bytes = struct.pack("<BI5x", kind, len(body)) + body
        frame: bytes = b"\x03\x06" + message
        seeds["serial"] += frame + bytes([functools.reduce(operator.xor, frame)])
        seeds["usbredir"] += struct.pack("<IIIBxH6x", 101, 10 + len(message), 1, 0x01, len(message)) + message
        seeds["usbredir"] += struct.pack("<IIIBxH6x", 101, 10, 2, 0x82, 64)
        seeds["usbip"] += struct.pack(">7I20x", 1, 1, 0, 0, 1, 0, len(message)) + message
        seeds["usbip"] += struct.pack(">7I20x", 1, 2, 0, 1, 2, 0, 512)
    return seeds


def main(trace: Path, corpus: Path) -> None:
    records: list[dict] = [json.loads(line) for line in trace.read_text().splitlines()[1:]]
    exchanges: list[dict] = [exchange for record in records for exchange in record["exchanges"]]
    commands: list[bytes] = [bytes.fromhex(exchange["command"]) for exchange in exchanges]
    for link, seed in link_seeds(commands).items():
        (corpus / link / trace.stem).write_bytes(seed)
    for kind in range(5):
        session: bytes = b"".join(len(command).to_bytes(2, "big") + command for command in commands)
        (corpus / "card" / f"{trace.stem}-{kind}").write_bytes(bytes([kind]) + session)
    for number, (command, exchange) in enumerate(zip(commands, exchanges, strict=False)):
        name: str = f"{trace.stem}-{number}"
        (corpus / "apdu" / name).write_bytes(command)
        (corpus / "frame" / name).write_bytes((len(command) + 1).to_bytes(4, "big") + b"\0" + command)
        (corpus / "message" / name).write_bytes(command[:4] + command[5:-1])
        (corpus / "message" / f"{name}-reply").write_bytes(command[:4] + bytes.fromhex(exchange["response"])[:-2])


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
