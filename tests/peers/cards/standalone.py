"""A whole open T=1 card in memory: one connection's frames, APDUs and commands of class 00."""

import os

from cards.commands import Application, profile
from cards.store import Refusal, Store
from common import codes
from common.fields import Malformed, sized
from common.wire import Command, Reply, parse_apdu

ATR = bytes.fromhex("3B800181")
LARGEST_MESSAGE = 1 << 20


class Standalone:
    def __init__(self, store: Store) -> None:
        self.store = store
        self.reset()

    def reset(self) -> None:
        self.is_powered = True
        self.application: Application | None = None
        self.chain: Command | None = None
        self.waiting = b""

    def request(self, kind: int, body: bytes) -> tuple[int, bytes]:
        if kind == codes.RESET and body in (b"", b"\x01"):
            self.reset()
            return codes.DONE, ATR
        if kind == codes.POWER_OFF:
            self.is_powered = False
            return codes.DONE, b""
        if kind != codes.APDU:
            return codes.REFUSED, b"this is one T=1 card, with no slots"
        if not self.is_powered:
            return codes.NO_POWER, b"the card is off"
        try:
            reply = self.transmit(body)
        except Refusal as refusal:
            reply = Reply(status=refusal.status)
        return codes.DONE, reply.encode()

    def transmit(self, apdu: bytes) -> Reply:
        # Both last only until the next APDU, unless that one carries them on.
        chain = self.chain
        self.chain = None
        waiting = self.waiting
        self.waiting = b""
        try:
            command, expected = parse_apdu(apdu)
        except Malformed as error:
            raise Refusal(codes.WRONG_LENGTH) from error
        is_chained = command.cla & codes.CHAINED
        command = command._replace(cla=command.cla & ~codes.CHAINED)
        check_class(command.cla)
        if chain is not None:
            command = joined(chain, command)
        if command.cla == codes.ISO:
            if is_chained:
                raise Refusal(codes.CANNOT_CHAIN)
            return self.give(self.interindustry(command, expected, waiting), expected)
        if is_chained:
            self.chain = command
            return Reply()
        return self.give(self.execute(command), expected)

    def give(self, data: bytes, expected: int) -> Reply:
        self.waiting = data[expected:]
        if not self.waiting:
            return Reply(data)
        announced = min(len(self.waiting), 256) % 256
        return Reply(data[:expected], 0x6100 + announced)

    def execute(self, command: Command) -> bytes:
        if self.application is None:
            raise Refusal(codes.OUT_OF_ORDER)
        try:
            with self.store.mutex:
                return self.application.run(command)
        except Malformed as error:
            raise Refusal(codes.MALFORMED) from error

    def interindustry(self, command: Command, expected: int, waiting: bytes) -> bytes:
        if command.ins == codes.SELECT:
            return self.select(command)
        if command.ins == codes.GET_CHALLENGE:
            check_bare(command)
            return os.urandom(expected)
        if command.ins == codes.GET_RESPONSE:
            check_bare(command)
            if not waiting:
                raise Refusal(codes.OUT_OF_ORDER)
            return waiting
        if command.ins == codes.MANAGE_CHANNEL:
            raise Refusal(codes.NO_LOGICAL_CHANNELS)
        raise Refusal(codes.UNKNOWN_INSTRUCTION)

    def select(self, command: Command) -> bytes:
        names = b"\x84" + sized(codes.AID, 1) + b"\x85" + sized(profile(self.store), 1)
        answers = {
            0x00: b"\x6f" + sized(names, 1),
            0x04: b"\x62" + sized(b"\x82\x01\x38" + names, 1),
            0x0C: b"",
        }
        if command.p1 != 0x04:
            raise Refusal(codes.WRONG_PARAMETERS)
        if command.p2 not in answers:
            raise Refusal(codes.WRONG_PARAMETERS)
        if command.data != codes.AID:
            raise Refusal(codes.NO_SUCH_APPLICATION)
        self.application = Application(self.store)
        return answers[command.p2]


def check_class(cla: int) -> None:
    if cla == codes.SEALED:
        raise Refusal(codes.NO_SECURE_MESSAGING)
    # The two lowest bits name a logical channel.
    if cla & ~0x03 not in (codes.ISO, codes.CLEAR):
        raise Refusal(codes.UNKNOWN_CLASS)
    if cla & 0x03:
        raise Refusal(codes.NO_LOGICAL_CHANNELS)


def check_bare(command: Command) -> None:
    if command.p1 or command.p2:
        raise Refusal(codes.WRONG_PARAMETERS)
    if command.data:
        raise Refusal(codes.WRONG_LENGTH)


def joined(chain: Command, part: Command) -> Command:
    if part.header() != chain.header():
        raise Refusal(codes.BROKEN_CHAIN)
    data = chain.data + part.data
    if len(data) > LARGEST_MESSAGE:
        raise Refusal(codes.WRONG_LENGTH)
    return part._replace(data=data)
