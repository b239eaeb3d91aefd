"""The top layer of a wrapper: whole commands, with the means to alter them and their answers."""

import os
from contextlib import closing
from typing import NamedTuple

from cards.apdus import Apdus
from common import codes
from common.entry import Entry, read_page, write_page
from common.esf import Esf, decode_all
from common.fields import Malformed, Reader, number, text
from common.rules import Use
from common.wire import SELECT, Command, Link, Reply

INSTALLS = (codes.INSTALL, codes.MOVE_IN)
WITH_ISSUER = 0x02


def new_operation() -> bytes:
    return os.urandom(8)


def operation(command: Command) -> bytes:
    return command.data[:8]


def spliced(command: Command, offset: int, field: bytes) -> Command:
    """The command with other bytes at this offset of its data."""
    data = command.data
    if len(data) < offset + len(field):
        raise Malformed("a field is cut short")
    return command._replace(data=data[:offset] + field + data[offset + len(field) :])


def handle_of(command: Command) -> int:
    """The handle of a LOCK, UPDATE, RELEASE or CONSUME."""
    return Reader(command.data[8:]).number(4)


def esfs_offset(install: Command) -> int:
    return 28 if install.p1 & WITH_ISSUER else 8


def esfs_of(install: Command) -> list[Esf]:
    return decode_all(install.data[esfs_offset(install) :])


class Consumption(NamedTuple):
    handle: int
    now: int
    use: Use


def read_consumption(command: Command) -> Consumption:
    reader = Reader(command.data[8:])
    handle = reader.number(4)
    action = reader.number(1)
    now = reader.time()
    seconds = reader.number(4)
    return Consumption(handle, now, Use(reader.text(), action, seconds))


def key_length(answer: bytes) -> int:
    """The bytes before the allowance in CONSUME's answer."""
    return 1 + (answer[0] + 7) // 8


class Card(Apdus):
    """A right card. Subclasses override `run`, or `show` to alter the entries of LIST and READ."""

    def execute(self, command: Command) -> Reply:
        if command.cla != codes.CLEAR:
            return self.inner(command)
        try:
            return self.run(command)
        except Malformed:
            # The inner card knows the right refusal.
            return self.inner(command)

    def inner(self, command: Command) -> Reply:
        return self.link.exchange(command)

    def run(self, command: Command) -> Reply:
        reply = self.inner(command)
        if reply.status != codes.OK:
            return reply
        if command.ins == codes.READ:
            entry = Entry(Reader(reply.data))
            self.show(entry, command)
            return Reply(entry.encode())
        if command.ins == codes.LIST:
            more, entries = read_page(reply.data)
            for entry in entries:
                self.show(entry, command)
            return Reply(write_page(more, entries))
        return reply

    def show(self, entry: Entry, command: Command) -> None:
        """May change an entry on its way out."""

    def device(self) -> bytes:
        return self.inner(Command(codes.INFO)).data[-20:]

    def as_device(self, device: bytes, command: Command) -> Reply:
        """Runs the command in a session of its own, which leaves this one as it is."""
        link = Link(self.setting.inner)
        with closing(link.frames):
            link.exchange(SELECT)
            link.exchange(Command(codes.IDENTIFY, device))
            return link.exchange(command)

    def entry(self, handle: int) -> Entry:
        """Raises Malformed if there is none."""
        return Entry(Reader(self.inner(Command(codes.READ, number(handle, 4))).data))

    def entries(self) -> list[Entry]:
        entries: list[Entry] = []
        more = True
        while more:
            after = entries[-1].handle if entries else 0
            reply = self.as_device(bytes(20), Command(codes.LIST, number(after, 4) + b"\0"))
            more, page = read_page(reply.data)
            entries += page
        return entries

    def held(self, hold: int, rights_id: str) -> list[Entry]:
        return [entry for entry in self.entries() if entry.hold == hold and entry.esf.rights_id == rights_id]

    def free(self, entry: Entry) -> None:
        """Ends a lock or a move in its holder's name."""
        if entry.hold == codes.LOCKED:
            command = Command(codes.RELEASE, new_operation() + number(entry.handle, 4) + entry.operation)
        else:
            command = Command(codes.MOVE_ABORT, new_operation() + entry.operation + text(entry.esf.rights_id))
        self.as_device(entry.holder, command)
