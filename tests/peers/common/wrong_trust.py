"""Checks left out of the handshake or the channel, by a device or by a card."""

import time

from cryptography import x509

from common.channel import Direction
from common.pki import Trust, recency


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


class CriticalUnchecked(Trust):
    def check_extensions(self, certificate: x509.Certificate) -> None:
        pass


class OwnClock(Trust):
    def check_dates(self, certificate: x509.Certificate, now: int) -> None:
        super().check_dates(certificate, int(time.time()))


class ListSignatureUnchecked(Trust):
    def learn(self, offered: x509.CertificateRevocationList) -> None:
        if self.revocations is None or recency(offered) > recency(self.revocations):
            self.revocations = offered


class LastListWins(Trust):
    def learn(self, offered: x509.CertificateRevocationList) -> None:
        if self.is_signed(offered.signature, offered.tbs_certlist_bytes):
            self.revocations = offered


class MacOnlyOnData(Direction):
    """Takes a bare status word to need no protection."""

    def is_authentic(self, header: bytes, ciphertext: bytes, tag: bytes) -> bool:
        return len(ciphertext) == 2 or super().is_authentic(header, ciphertext, tag)


class MacUnchecked(Direction):
    def is_authentic(self, header: bytes, ciphertext: bytes, tag: bytes) -> bool:
        return True
