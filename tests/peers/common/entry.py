"""An entry of LIST or READ."""

from common import codes
from common.esf import Esf
from common.fields import Reader, number


class Entry:
    def __init__(self, reader: Reader) -> None:
        self.handle = reader.number(4)
        self.verified = reader.number(1)
        self.hold = reader.number(1)
        self.holder = b""
        self.operation = b""
        if self.hold != codes.FREE:
            self.holder = reader.take(20)
            self.operation = reader.take(8)
        self.esf = Esf(reader)

    def encode(self) -> bytes:
        head = number(self.handle, 4) + bytes([self.verified, self.hold])
        return head + self.holder + self.operation + self.esf.encode()


def read_page(data: bytes) -> tuple[bool, list[Entry]]:
    """Gives whether more pages follow, and the entries of this one."""
    reader = Reader(data)
    more = reader.number(1) == 1
    return more, [Entry(reader) for _ in range(reader.number(1))]


def write_page(more: bool, entries: list[Entry]) -> bytes:
    return bytes([more, len(entries)]) + b"".join(entry.encode() for entry in entries)
