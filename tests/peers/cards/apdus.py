"""The middle layer of a wrapper: chains, Le and GET RESPONSE, so that the layer above sees whole messages."""

from cards.relay import Relay, Setting
from common import codes
from common.fields import Malformed
from common.wire import SELECT, Command, Reply, parse_apdu, parse_reply

LARGEST_MESSAGE = 1 << 20
NEW_SESSION = (codes.RESET, codes.POWER_OFF, codes.CARD, codes.SLOT)


def first_protocol(atr: bytes) -> int:
    """Reads TD1, which follows whichever of TA1, TB1 and TC1 there are."""
    if not atr[1] & 0x80:
        return 0
    return atr[2 + (atr[1] & 0x70).bit_count()] & 0x0F


def counted(status: int, length: int) -> int:
    """A status word whose second byte is a length."""
    return status << 8 | (length if length < 256 else 0)


class Apdus(Relay):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.chain: Command | None = None
        self.waiting: Reply | None = None
        # On T=0, the command whose answer waits because its Le was wrong
        self.corrected: Command | None = None
        self.is_powered = True
        profile = self.link.exchange(SELECT).data[14:]
        self.link.extended = bool(profile[1] & codes.EXTENDED)
        self.is_t0 = first_protocol(self.link.request(codes.RESET)) == 0

    def request(self, kind: int, body: bytes) -> tuple[int, bytes]:
        if kind == codes.APDU and self.is_powered:
            return codes.DONE, self.transmit(body).encode()
        outcome, answer = super().request(kind, body)
        if kind in NEW_SESSION and outcome == codes.DONE:
            self.is_powered = kind != codes.POWER_OFF
            self.reset()
        return outcome, answer

    def reset(self) -> None:
        self.chain = None
        self.waiting = None
        self.corrected = None
        self.end_channel()

    def end_channel(self) -> None:
        """An open card has none."""

    def execute(self, command: Command) -> Reply:
        return self.link.exchange(command)

    def refuse(self, status: int) -> Reply:
        self.chain = None
        self.waiting = None
        self.end_channel()
        return Reply(status=status)

    def transmit(self, apdu: bytes) -> Reply:
        try:
            command, expected = parse_apdu(apdu)
        except Malformed:
            return self.refuse(codes.WRONG_LENGTH)
        is_extended = len(apdu) >= 7 and apdu[4] == 0
        if is_extended and not self.link.extended:
            return self.refuse(codes.WRONG_LENGTH)

        is_repeat = command == self.corrected
        self.corrected = None
        if (command.cla, command.ins) == (codes.ISO, codes.GET_RESPONSE):
            return self.get_response(command, expected)
        if is_repeat and self.waiting is not None:
            return self.answer(command, self.waiting, expected)
        self.waiting = None

        if (command.cla, command.ins) == (codes.ISO, codes.GET_CHALLENGE):
            return self.pass_on(apdu)
        if command.cla != codes.ISO and command.cla & ~codes.CHAINED not in (codes.CLEAR, codes.SEALED):
            # The inner card knows how to refuse each other class.
            return self.refuse(self.pass_on(apdu).status)
        return self.receive(command, expected)

    def pass_on(self, apdu: bytes) -> Reply:
        return parse_reply(self.link.request(codes.APDU, apdu))

    def continues(self, chain: Command, part: Command) -> bool:
        return chain.header() == part.header()

    def receive(self, command: Command, expected: int) -> Reply:
        whole = command._replace(cla=command.cla & ~codes.CHAINED)
        if self.chain is not None:
            if not self.continues(self.chain, whole):
                return self.refuse(codes.BROKEN_CHAIN)
            whole = whole._replace(data=self.chain.data + whole.data)
        if len(whole.data) > LARGEST_MESSAGE:
            return self.refuse(codes.WRONG_LENGTH)
        if command.cla & codes.CHAINED:
            self.chain = whole
            return Reply()
        self.chain = None
        return self.answer(command, self.execute(whole), expected)

    def answer(self, command: Command, reply: Reply, expected: int) -> Reply:
        if not self.is_t0 or not reply.data:
            return self.give(reply, expected)
        if command.data or not expected:
            return self.give(reply, 0)
        if expected != min(len(reply.data), 256):
            self.corrected = command
            return self.correct(reply)
        return self.give(reply, expected)

    def correct(self, reply: Reply) -> Reply:
        """Names the right Le, and keeps the answer for it."""
        self.waiting = reply
        return Reply(status=counted(0x6C, len(reply.data)))

    def get_response(self, command: Command, expected: int) -> Reply:
        if command.p1 or command.p2:
            return Reply(status=codes.WRONG_PARAMETERS)
        if command.data:
            return Reply(status=codes.WRONG_LENGTH)
        if self.waiting is None:
            return Reply(status=codes.OUT_OF_ORDER)
        if self.is_t0 and expected > len(self.waiting.data):
            return self.correct(self.waiting)
        return self.give(self.waiting, expected)

    def give(self, reply: Reply, expected: int) -> Reply:
        rest = reply.data[expected:]
        if not rest:
            self.waiting = None
            return reply
        self.waiting = Reply(rest, reply.status)
        return Reply(reply.data[:expected], counted(0x61, len(rest)))
