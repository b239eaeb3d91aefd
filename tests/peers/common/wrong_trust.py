"""Checks left out of the handshake or the channel, by a device or by a card."""

from cryptography import x509

from common.channel import Direction
from common.pki import Trust


class DatesUnchecked(Trust):
    def check_dates(self, certificate: x509.Certificate, now: int) -> None:
        pass


class RoleUnchecked(Trust):
    def check_role(self, certificate: x509.Certificate, role: str) -> None:
        pass


class RevocationUnchecked(Trust):
    def check_revocation(self, certificate: x509.Certificate) -> None:
        pass


class SignatureUnchecked(Trust):
    def check_signature(self, certificate: x509.Certificate) -> None:
        pass


class MacUnchecked(Direction):
    def is_authentic(self, header: bytes, ciphertext: bytes, tag: bytes) -> bool:
        return True
