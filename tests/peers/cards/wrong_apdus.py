"""Cards with one bug each below the commands: in chains, in Le, or at a reset."""

from cards.apdus import counted
from cards.base import Card
from cards.relay import Relay
from common.wire import SELECT, Command, Reply


class ChainHeaderUnchecked(Card):
    def continues(self, chain: Command, part: Command) -> bool:
        return True


class ChainKeepsLastPart(Card):
    def receive(self, command: Command, expected: int) -> Reply:
        reply = super().receive(command, expected)
        if self.chain is not None:
            self.chain = self.chain._replace(data=command.data)
        return reply


class LeIgnored(Card):
    def give(self, reply: Reply, expected: int) -> Reply:
        return super().give(reply, max(expected, 256))


class CorrectionCountsStatus(Card):
    def correct(self, reply: Reply) -> Reply:
        super().correct(reply)
        return Reply(status=counted(0x6C, len(reply.encode())))


class CorrectionLosesAnswer(Card):
    def correct(self, reply: Reply) -> Reply:
        correction = super().correct(reply)
        self.waiting = None
        return correction


class SelectedAfterReset(Card):
    def reset(self) -> None:
        super().reset()
        if self.is_powered:
            self.inner(SELECT)


BEHAVIOURS: dict[str, type[Relay]] = {
    "chain-header-unchecked": ChainHeaderUnchecked,
    "chain-keeps-last-part": ChainKeepsLastPart,
    "le-ignored": LeIgnored,
    "6c-counts-status": CorrectionCountsStatus,
    "6c-loses-answer": CorrectionLosesAnswer,
    "selected-after-reset": SelectedAfterReset,
}
