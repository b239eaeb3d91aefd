"""The Extended State Format of docs/esf.md."""

import re
from datetime import datetime, timedelta
from typing import NamedTuple

from common.fields import Malformed, Reader, number, sized, text

TOP_LEVEL = 0x00
ACTIONS = {"play": 0x10, "display": 0x20, "execute": 0x30, "print": 0x40, "export-move": 0x51, "export-copy": 0x52}
EXPORTS = (0x51, 0x52)

COUNT = 0x10
TIMED_COUNT = 0x20
DATETIME = 0x30
INTERVAL = 0x40
ACCUMULATED = 0x50
INDIVIDUAL = 0x60
SYSTEM = 0x70
STATEFUL = (COUNT, TIMED_COUNT, INTERVAL, ACCUMULATED)

NOT_STARTED = "0000-00-00T00:00:00Z"
EPOCH = datetime(1970, 1, 1)
DAY = 86400
DURATION = r"P(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+)(?:\.\d+)?S)?)?"


def parse_date(date: str) -> int:
    return (datetime.fromisoformat(date.removesuffix("Z")) - EPOCH) // timedelta(seconds=1)


def format_date(seconds: int) -> str:
    return (EPOCH + timedelta(seconds=seconds)).isoformat() + "Z"


def parse_duration(duration: str) -> int:
    match = re.fullmatch(DURATION, duration)
    if match is None:
        raise Malformed(f"{duration} is not a duration")
    units = (365 * DAY, 30 * DAY, DAY, 3600, 60, 1)
    return sum(int(amount) * unit for amount, unit in zip(match.groups("0"), units, strict=True))


def format_duration(seconds: int) -> str:
    return f"P{seconds // DAY}DT{seconds // 3600 % 24}H{seconds // 60 % 60}M{seconds % 60}S"


class Constraint:
    """One constraint. Only the fields of its kind have a meaning."""

    original = remaining = timer = 0
    start = end = length = time_left = ""
    names = b""

    def __init__(self, reader: Reader) -> None:
        self.kind = reader.number(1)
        if self.kind in (COUNT, TIMED_COUNT):
            self.original = reader.number(4)
            self.remaining = reader.number(4)
            if self.kind == TIMED_COUNT:
                self.timer = reader.number(4)
        elif self.kind == DATETIME:
            self.start = reader.text(1)
            self.end = reader.text(1)
        elif self.kind == INTERVAL:
            self.length = reader.text(1)
            self.start = reader.text(1)
        elif self.kind == ACCUMULATED:
            self.length = reader.text(1)
            self.time_left = reader.text(1)
        elif self.kind in (INDIVIDUAL, SYSTEM):
            count = reader.number(2)
            texts = count if self.kind == INDIVIDUAL else 2 * count
            self.names = number(count, 2) + b"".join(text(reader.text()) for _ in range(texts))
        else:
            raise Malformed(f"{self.kind:02X} is not a constraint")

    def encode(self) -> bytes:
        counts = number(self.original, 4) + number(self.remaining, 4)
        fields = {
            COUNT: counts,
            TIMED_COUNT: counts + number(self.timer, 4),
            DATETIME: text(self.start, 1) + text(self.end, 1),
            INTERVAL: text(self.length, 1) + text(self.start, 1),
            ACCUMULATED: text(self.length, 1) + text(self.time_left, 1),
            INDIVIDUAL: self.names,
            SYSTEM: self.names,
        }
        return number(self.kind, 1) + fields[self.kind]


class Clause(NamedTuple):
    action: int
    constraints: list[Constraint]

    def encode(self) -> bytes:
        head = bytes([self.action, len(self.constraints)])
        return head + b"".join(constraint.encode() for constraint in self.constraints)


class Asset(NamedTuple):
    content: str
    bits: int
    key: bytes
    name: str

    def encode(self) -> bytes:
        padding = b"" if self.bits % 8 else b"\0"
        return text(self.content) + number(self.bits, 1) + self.key + padding + text(self.name)


def read_section(reader: Reader, tag: int) -> Reader:
    if reader.number(2) != tag:
        raise Malformed(f"section {tag:04X} is missing")
    return Reader(reader.sized())


def read_asset(reader: Reader) -> Asset:
    content = reader.text()
    bits = reader.number(1)
    key = reader.take((bits + 7) // 8)
    if bits % 8 == 0:
        reader.take(1)
    return Asset(content, bits, key, reader.text())


def read_clause(reader: Reader) -> Clause:
    action = reader.number(1)
    return Clause(action, [Constraint(reader) for _ in range(reader.number(1))])


def read_permission(reader: Reader) -> list[Clause]:
    return [read_clause(reader) for _ in range(reader.number(1))]


class Esf:
    """One set of rights with its state."""

    def __init__(self, reader: Reader) -> None:
        section = read_section(reader, 0xFF01)
        self.versions = text(section.text(1), 1) + text(section.text(1), 1)
        self.rights_type = section.number(1)
        self.rights_id = section.text()
        self.aliases = text(section.text()) + text(section.text())
        section = read_section(reader, 0xFF02)
        self.assets = [read_asset(section) for _ in range(section.number(1))]
        section = read_section(reader, 0xFF03)
        self.permissions = [read_permission(section) for _ in range(section.number(1))]

    def constraints(self) -> list[Constraint]:
        return [each for permission in self.permissions for clause in permission for each in clause.constraints]

    def drop_keys(self) -> None:
        self.assets = [asset._replace(bits=0, key=b"") for asset in self.assets]

    def encode(self) -> bytes:
        identification = self.versions + number(self.rights_type, 1) + text(self.rights_id) + self.aliases
        assets = number(len(self.assets), 1) + b"".join(asset.encode() for asset in self.assets)
        permissions = number(len(self.permissions), 1)
        for permission in self.permissions:
            permissions += number(len(permission), 1) + b"".join(clause.encode() for clause in permission)
        return b"\xff\x01" + sized(identification) + b"\xff\x02" + sized(assets) + b"\xff\x03" + sized(permissions)


def decode_all(data: bytes) -> list[Esf]:
    reader = Reader(data)
    esfs = []
    while reader.left():
        esfs.append(Esf(reader))
    return esfs


def encode_all(esfs: list[Esf]) -> bytes:
    return b"".join(esf.encode() for esf in esfs)
