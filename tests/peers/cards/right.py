"""Cards that differ from the inner one only as the protocol allows."""

from cards.base import INSTALLS, WITH_ISSUER, Card
from cards.handles import Renumbered
from cards.relay import Relay
from cards.secure import SecureCard
from common import codes
from common.entry import read_page, write_page
from common.wire import Command, Reply


class NoOptionalParts(Card):
    def run(self, command: Command) -> Reply:
        if command.ins in (codes.CONFIRM, codes.DAMAGE):
            return Reply(status=codes.UNKNOWN_INSTRUCTION)
        if command.ins in INSTALLS and command.p1 & WITH_ISSUER:
            return Reply(status=codes.WRONG_PARAMETERS)
        return super().run(command)


class HighHandles(Renumbered):
    """Like a card that has seen much use. Its handles do not fit a signed number."""

    BASE = 0x9000_0000
    STEP = 7

    def outward(self, inner: int) -> int:
        return self.BASE + self.STEP * inner

    def at_most(self, outer: int) -> int:
        return max(0, (outer - self.BASE) // self.STEP)


class ShortPages(Card):
    PAGE = 2

    def run(self, command: Command) -> Reply:
        reply = super().run(command)
        if command.ins != codes.LIST or reply.status != codes.OK:
            return reply
        more, entries = read_page(reply.data)
        return Reply(write_page(more or len(entries) > self.PAGE, entries[: self.PAGE]))


BEHAVIOURS: dict[str, type[Relay]] = {
    "pass-through": Relay,
    "own-apdus": Card,
    "own-channel": SecureCard,
    "no-optional-parts": NoOptionalParts,
    "high-handles": HighHandles,
    "short-pages": ShortPages,
}
