"""A card that numbers its ESFs in its own way."""

from abc import ABC, abstractmethod

from cards.base import INSTALLS, Card, spliced
from common import codes
from common.entry import Entry
from common.fields import Reader, number
from common.wire import Command, Reply

# Where a command's data has a handle
OFFSETS = {codes.LIST: 0, codes.READ: 0, codes.LOCK: 8, codes.UPDATE: 8, codes.RELEASE: 8, codes.CONSUME: 8}


class Renumbered(Card, ABC):
    """The two numberings must sort the card's ESFs alike, or LIST would be out of order."""

    @abstractmethod
    def outward(self, inner: int) -> int:
        """Gives our handle for one of the inner card."""

    @abstractmethod
    def at_most(self, outer: int) -> int:
        """Gives the last inner handle for which ours is not above this one, or 0."""

    def inward(self, outer: int) -> int:
        inner = self.at_most(outer)
        # No ESF has the handle 0.
        return inner if inner and self.outward(inner) == outer else 0

    def show(self, entry: Entry, command: Command) -> None:
        entry.handle = self.outward(entry.handle)

    def run(self, command: Command) -> Reply:
        if command.ins in OFFSETS:
            offset = OFFSETS[command.ins]
            outer = Reader(command.data[offset:]).number(4)
            inner = self.at_most(outer) if command.ins == codes.LIST else self.inward(outer)
            command = spliced(command, offset, number(inner, 4))
        reply = super().run(command)
        if command.ins not in INSTALLS or reply.status != codes.OK:
            return reply
        reader = Reader(reply.data)
        handles = [self.outward(reader.number(4)) for _ in range(reader.number(1))]
        return Reply(reply.data[:1] + b"".join(number(handle, 4) for handle in handles))
