"""A card in a PC/SC reader, behind the requests of the APDU socket."""

from smartcard import scard  # type: ignore[import-not-found,import-untyped,unused-ignore]

from common import codes
from common.wire import Frames

PROTOCOLS = scard.SCARD_PROTOCOL_T0 | scard.SCARD_PROTOCOL_T1
POWER_LOST = 3


class ReaderFrames(Frames):
    def __init__(self, reader: str) -> None:
        _, self.context = scard.SCardEstablishContext(scard.SCARD_SCOPE_USER)
        self.reader = reader
        self.answer = self.connect()

    def connect(self) -> tuple[int, bytes]:
        failure, self.card, self.protocol = scard.SCardConnect(
            self.context, self.reader, scard.SCARD_SHARE_SHARED, PROTOCOLS
        )
        return (POWER_LOST if failure else codes.DONE), b""

    def close(self) -> None:
        scard.SCardReleaseContext(self.context)

    def write(self, kind: int, body: bytes) -> None:
        if kind == codes.RESET:
            scard.SCardDisconnect(self.card, scard.SCARD_RESET_CARD)
            self.answer = self.connect()
            return
        failure, response = scard.SCardTransmit(self.card, self.protocol, list(body))
        self.answer = (POWER_LOST if failure else codes.DONE), bytes(response)

    def read(self) -> tuple[int, bytes]:
        return self.answer
