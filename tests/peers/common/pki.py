"""Keys, credentials, and the judgement of a peer's certificate."""

from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.backends.openssl.backend import backend
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from common.fields import Malformed, Reader, number, sized

DEVICE = "2.23.43.6.1.2"
CARD = "2.23.43.6.1.3"
ROLES = {"2.23.43.6.1.1", DEVICE, CARD}

DER = serialization.Encoding.DER
OAEP = padding.OAEP(padding.MGF1(hashes.SHA1()), hashes.SHA1(), None)
UNDERSTOOD = (x509.BasicConstraints, x509.KeyUsage, x509.ExtendedKeyUsage)


class Untrusted(Exception):
    """The peer is not who it must be."""


class Revoked(Untrusted):
    """The peer's certificate is on the revocation list."""


def read(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read()


@lru_cache
def parse_key(pem: bytes) -> rsa.RSAPrivateKey:
    # Testing the primes of our own key would take longer than all the rest of a step.
    backend._rsa_skip_check_key = True  # type: ignore[attr-defined]
    key = serialization.load_pem_private_key(pem, None)
    assert isinstance(key, rsa.RSAPrivateKey)
    return key


@lru_cache
def parse_certificate(pem: bytes) -> x509.Certificate:
    return x509.load_pem_x509_certificate(pem)


def load_key(path: str) -> rsa.RSAPrivateKey:
    return parse_key(read(path))


def load_certificate(path: str) -> x509.Certificate:
    return parse_certificate(read(path))


def public_key(certificate: x509.Certificate) -> rsa.RSAPublicKey:
    key = certificate.public_key()
    if not isinstance(key, rsa.RSAPublicKey) or not 1024 <= key.key_size <= 4096:
        raise Untrusted("the key is not RSA of 1024 to 4096 bits")
    return key


def device_id(certificate: x509.Certificate) -> bytes:
    digest = hashes.Hash(hashes.SHA1())
    digest.update(public_key(certificate).public_bytes(DER, serialization.PublicFormat.SubjectPublicKeyInfo))
    return digest.finalize()


def recency(revocations: x509.CertificateRevocationList) -> tuple[int, datetime]:
    """Sorts lists by their number, and then by their date."""
    try:
        serial = revocations.extensions.get_extension_for_class(x509.CRLNumber).value.crl_number
    except x509.ExtensionNotFound:
        serial = 0
    return serial, revocations.last_update


class Credentials(NamedTuple):
    certificates: list[bytes]
    lists: list[bytes]

    def encode(self) -> bytes:
        data = number(len(self.certificates), 1)
        data += b"".join(sized(certificate) for certificate in self.certificates)
        data += number(len(self.lists), 1)
        return data + b"".join(sized(revocations, 4) for revocations in self.lists)


def read_credentials(reader: Reader) -> Credentials:
    certificates = [reader.sized() for _ in range(reader.number(1))]
    lists = [reader.sized(4) for _ in range(reader.number(1))]
    if not certificates:
        raise Malformed("the credentials have no certificate")
    return Credentials(certificates, lists)


class Trust:
    """One anchor, which signs every peer directly, and its newest revocation list."""

    def __init__(self, anchor: x509.Certificate) -> None:
        self.anchor = anchor
        self.revocations: x509.CertificateRevocationList | None = None

    def credentials(self, own: x509.Certificate) -> Credentials:
        lists = [] if self.revocations is None else [self.revocations.public_bytes(DER)]
        return Credentials([own.public_bytes(DER)], lists)

    def is_signed(self, signature: bytes, message: bytes) -> bool:
        # This version of cryptography cannot read the parameters of PSS, so each allowed scheme is tried.
        key = public_key(self.anchor)
        for digest in (hashes.SHA256(), hashes.SHA1(), hashes.SHA384(), hashes.SHA512(), hashes.SHA224()):
            for scheme in (padding.PKCS1v15(), padding.PSS(padding.MGF1(digest), padding.PSS.AUTO)):
                try:
                    key.verify(signature, message, scheme, digest)
                except InvalidSignature:
                    continue
                return True
        return False

    def learn(self, offered: x509.CertificateRevocationList) -> None:
        if not self.is_signed(offered.signature, offered.tbs_certlist_bytes):
            return
        if self.revocations is None or recency(offered) > recency(self.revocations):
            self.revocations = offered

    def admit(self, peer: Credentials, role: str, now: int) -> x509.Certificate:
        """Gives the peer's certificate if it is good."""
        try:
            certificate = x509.load_der_x509_certificate(peer.certificates[0])
            for offered in peer.lists:
                self.learn(x509.load_der_x509_crl(offered))
        except ValueError as error:
            raise Untrusted("the credentials are not DER") from error
        self.check_signature(certificate)
        self.check_dates(certificate, now)
        self.check_extensions(certificate)
        self.check_role(certificate, role)
        self.check_revocation(certificate)
        return certificate

    def check_signature(self, certificate: x509.Certificate) -> None:
        if not self.is_signed(certificate.signature, certificate.tbs_certificate_bytes):
            raise Untrusted("the anchor did not sign the certificate")

    def check_dates(self, certificate: x509.Certificate, now: int) -> None:
        moment = datetime(1970, 1, 1) + timedelta(seconds=now)
        if not certificate.not_valid_before <= moment <= certificate.not_valid_after:
            raise Untrusted("the certificate is not valid at this time")

    def check_extensions(self, certificate: x509.Certificate) -> None:
        for extension in certificate.extensions:
            if extension.critical and not isinstance(extension.value, UNDERSTOOD):
                raise Untrusted("the certificate has an unknown critical extension")

    def check_role(self, certificate: x509.Certificate, role: str) -> None:
        try:
            usages = certificate.extensions.get_extension_for_class(x509.ExtendedKeyUsage).value
        except x509.ExtensionNotFound:
            return
        named = ROLES & {usage.dotted_string for usage in usages}
        if named and role not in named:
            raise Untrusted("the certificate is for another role")

    def check_revocation(self, certificate: x509.Certificate) -> None:
        if self.revocations is None:
            return
        if self.revocations.get_revoked_certificate_by_serial_number(certificate.serial_number) is not None:
            raise Revoked("the certificate is revoked")
