"""Turns the trace of a script into seeds for the targets that take APDUs, messages and frames."""

import json
import sys
from pathlib import Path


def main(trace: Path, corpus: Path) -> None:
    records: list[dict] = [json.loads(line) for line in trace.read_text().splitlines()[1:]]
    exchanges: list[dict] = [exchange for record in records for exchange in record["exchanges"]]
    commands: list[bytes] = [bytes.fromhex(exchange["command"]) for exchange in exchanges]
    for kind in range(3):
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
