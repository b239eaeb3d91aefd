#!/usr/bin/python3
"""A client written from docs/protocol.md and docs/esf.md alone, to check that those pages are enough.

Usage: independent_client.py HOME

`vsrm --home HOME serve` must be running, with a default card that is secure and has never held rights.
"""

import hashlib
import hmac
import os
import socket
import struct
import sys
from datetime import datetime, timedelta, timezone
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

AID = bytes.fromhex("F053524D45534601")
HELLO, AUTHENTICATE, INFO, LIST, OUTCOME, INSTALL = 0x10, 0x16, 0x20, 0x22, 0x26, 0x30
LOCK, UPDATE, RELEASE, CONSUME, MOVE_IN, MOVE_OUT, MOVE_COMMIT = 0x40, 0x42, 0x44, 0x46, 0x50, 0x52, 0x54
OK, PLAY = 0x9000, b"\x10"
DEVICE_ROLE, CARD_ROLE = x509.ObjectIdentifier("2.23.43.6.1.2"), x509.ObjectIdentifier("2.23.43.6.1.3")
OAEP = padding.OAEP(padding.MGF1(hashes.SHA1()), hashes.SHA1(), None)
DER = serialization.Encoding.DER
RIGHTS, CONTENT, KEY = "independent-1", "cid:independent", os.urandom(16)
NOW = datetime.now(timezone.utc)
TIME = struct.pack(">q", int(NOW.timestamp()))


def check(what: str, got: object, want: object) -> None:
    if got != want:
        raise RuntimeError(f"{what}: got {got!r}, want {want!r}")


def number(value: int, width: int) -> bytes:
    return value.to_bytes(width, "big")


def sized(data: bytes, width: int = 2) -> bytes:
    return number(len(data), width) + data


def text(value: str, width: int = 2) -> bytes:
    return sized(value.encode(), width)


def unsized(data: bytes, width: int = 2) -> tuple[bytes, bytes]:
    """Split off one field that stands behind its length."""
    end = width + int.from_bytes(data[:width], "big")
    check("a field fits its message", end <= len(data), True)
    return data[width:end], data[end:]


def mac(key: bytes, data: bytes) -> bytes:
    return hmac.digest(key, data, "sha1")


def operation() -> bytes:
    return os.urandom(8)


def esf(uses: int, time_left: str, key: bytes = b"") -> bytes:
    """Rights to play 5 times and for an hour in all, with the given state."""
    alias = "long " * 120  # So that the ESF takes three short APDUs in each direction.
    identification = text("2.0", 1) + text("1.0", 1) + b"\x00" + text(RIGHTS) + text("issuer") + text(alias)
    assets = b"\x01" + text(CONTENT) + number(8 * len(key), 1) + key + b"\x00" + text("asset-1")
    count = b"\x10" + number(5, 4) + number(uses, 4)
    accumulated = b"\x50" + text("PT1H", 1) + text(time_left, 1)
    permissions = b"\x01\x01" + PLAY + b"\x02" + count + accumulated
    return b"\xff\x01" + sized(identification) + b"\xff\x02" + sized(assets) + b"\xff\x03" + sized(permissions)


class Link:
    """Whole messages over short APDUs, which every card takes."""

    def __init__(self, path: Path) -> None:
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(60)  # A silent card should fail the test, not hang it.
        self.socket.connect(str(path))
        self.replies = self.socket.makefile("rb")
        self.chained = self.fetched = 0

    def transmit(self, apdu: bytes) -> tuple[bytes, int]:
        self.socket.sendall(sized(b"\x00" + apdu, 4))
        length, kind = struct.unpack(">IB", self.replies.read(5))
        body = self.replies.read(length - 1)
        check(f"kind of the answer {body[:80]!r}", kind, 0)
        return body[:-2], int.from_bytes(body[-2:], "big")

    def send(self, header: bytes, data: bytes = b"") -> tuple[bytes, int]:
        while len(data) > 255:
            part = bytes([header[0] | 0x10]) + header[1:] + sized(data[:255], 1)
            check("answer inside a chain", self.transmit(part), (b"", OK))
            data = data[255:]
            self.chained += 1
        apdu = header + (sized(data, 1) if data else b"") + b"\x00"
        answer = b""
        while True:
            part, status = self.transmit(apdu)
            if status >> 8 == 0x6C:  # T=0 wants the exact Le.
                part, status = self.transmit(apdu[:-1] + bytes([status & 0xFF]))
            answer += part
            if status >> 8 != 0x61:
                return answer, status
            apdu = bytes([0x00, 0xC0, 0x00, 0x00, status & 0xFF])
            self.fetched += 1

    def done(self, header: bytes, data: bytes) -> bytes:
        answer, status = self.send(header, data)
        check(f"outer status of {header.hex()}", f"{status:04X}", "9000")
        return answer


class Direction:
    """The keys and sequence number of one direction of the secure channel."""

    def __init__(self, master: bytes, name: bytes) -> None:
        self.cipher_key, self.mac_key = mac(master, name + b" encryption")[:16], mac(master, name + b" mac")
        self.sequence = 0

    def crypt(self, data: bytes) -> bytes:
        counter = modes.CTR(number(self.sequence, 8) + bytes(8))
        return Cipher(algorithms.AES(self.cipher_key), counter).encryptor().update(data)

    def seal(self, header: bytes, plaintext: bytes) -> bytes:
        ciphertext = self.crypt(plaintext)
        tag = mac(self.mac_key, number(self.sequence, 8) + header + ciphertext)
        self.sequence += 1
        return ciphertext + tag

    def open(self, message: bytes) -> bytes:
        check("response MAC", message[-20:], mac(self.mac_key, number(self.sequence, 8) + message[:-20]))
        plaintext = self.crypt(message[:-20])
        self.sequence += 1
        return plaintext


class Channel:
    def __init__(self, link: Link, master: bytes) -> None:
        self.link, self.commands, self.responses = link, Direction(master, b"command"), Direction(master, b"response")
        self.last = (b"", b"")  # Kept for the replay.

    def seal(self, ins: int, data: bytes = b"") -> tuple[bytes, bytes]:
        header = bytes([0x84, ins, 0, 0])
        return header, self.commands.seal(header, data)

    def call(self, ins: int, data: bytes = b"") -> tuple[bytes, int]:
        self.last = self.seal(ins, data)
        plaintext = self.responses.open(self.link.done(*self.last))
        return plaintext[:-2], int.from_bytes(plaintext[-2:], "big")

    def expect(self, what: str, ins: int, data: bytes, answer: bytes = b"", status: int = OK) -> None:
        got, got_status = self.call(ins, data)
        check(f"{what}: status", f"{got_status:04X}", f"{status:04X}")
        check(f"{what}: answer", got, answer)

    def expect_entry(self, handle: bytes, state: bytes, hold: bytes = b"\x00") -> None:
        """The card lists this one unverified ESF and nothing else."""
        self.expect("LIST", LIST, bytes(5), b"\x00\x01" + handle + b"\x00" + hold + state)


def make_device(anchor: x509.Certificate, anchor_key: bytes) -> tuple[rsa.RSAPrivateKey, x509.Certificate]:
    key = rsa.generate_private_key(65537, 2048)
    builder = (
        x509.CertificateBuilder()
        .subject_name(x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "independent client")]))
        .issuer_name(anchor.subject)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(NOW - timedelta(days=1))
        .not_valid_after(NOW + timedelta(days=1))
        .add_extension(x509.ExtendedKeyUsage([DEVICE_ROLE]), critical=False)
    )
    return key, builder.sign(serialization.load_pem_private_key(anchor_key, None), hashes.SHA256())


def check_card(chain: list[x509.Certificate], anchor: x509.Certificate) -> None:
    # A home's anchor signs cards directly, so there is no path to build.
    check("certificates after the card's", [other for other in chain[1:] if other != anchor], [])
    card = chain[0]
    check("card's issuer", card.issuer, anchor.subject)
    anchor.public_key().verify(
        card.signature, card.tbs_certificate_bytes, padding.PKCS1v15(), card.signature_hash_algorithm
    )
    check("card's dates hold", card.not_valid_before <= NOW.replace(tzinfo=None) <= card.not_valid_after, True)
    check("card's role", list(card.extensions.get_extension_for_class(x509.ExtendedKeyUsage).value), [CARD_ROLE])


def connect(home: Path) -> tuple[Channel, bytes]:
    """Select and authenticate. Returns the channel and the device id."""
    anchor = x509.load_pem_x509_certificate((home / "pki/ca.crt").read_bytes())
    key, certificate = make_device(anchor, (home / "pki/ca.key").read_bytes())
    device = hashlib.sha1(key.public_key().public_bytes(DER, serialization.PublicFormat.SubjectPublicKeyInfo)).digest()

    link = Link(home / "vsrm.sock")
    selected = link.done(bytes.fromhex("00A40400"), AID)
    check("SELECT", selected[:-18], bytes.fromhex("6F1E8408") + AID + bytes.fromhex("8512"))
    profile = selected[-18:]
    check("version and flags, but for extended APDUs", (profile[0], profile[1] & ~0x02), (1, 0x01))
    print("SELECT: a secure card")

    hello = os.urandom(16) + TIME + b"\x01" + sized(certificate.public_bytes(DER)) + b"\x00"
    answer = link.done(bytes([0x80, HELLO, 0, 0]), hello)
    check("card id", answer[:16], profile[2:])
    chain, rest = [], answer[17:]
    for _ in range(answer[16]):
        der, rest = unsized(rest)
        chain.append(x509.load_der_x509_certificate(der))
    check("revocation lists in a new home", rest[0], 0)
    wrapped, rest = unsized(rest[1:])
    check("bytes after the card's secret", rest, b"")
    check_card(chain, anchor)
    print("HELLO: the card's certificate is under the anchor")

    card_secret, secret = key.decrypt(wrapped, OAEP), os.urandom(16)
    check("length of the card's secret", len(card_secret), 16)
    offer = sized(chain[0].public_key().encrypt(secret, OAEP))
    master = mac(card_secret + secret, hello + answer + offer)
    proof = link.done(bytes([0x80, AUTHENTICATE, 0, 0]), offer + mac(master, b"device proof"))
    check("card proof", proof, mac(master, b"card proof"))
    card = Channel(link, master)
    info, status = card.call(INFO)
    check("INFO but for the capacity", (info[:18], info[26:], status), (profile, bytes(12) + device, OK))
    print("AUTHENTICATE: the card's proof is right, and it knows the device id")
    return card, device


def consume(operation_id: bytes, handle: bytes, seconds: int) -> bytes:
    return operation_id + handle + PLAY + TIME + number(seconds, 4) + text(CONTENT) + b"\x00\x00"


def run(card: Channel, device: bytes) -> None:
    link, handle = card.link, number(1, 4)
    link.chained = link.fetched = 0
    card.expect("INSTALL", INSTALL, operation() + esf(5, "PT1H", KEY), b"\x01" + handle)
    check("chained APDUs", link.chained, 2)
    print("INSTALL: handle 1, in a chain of three APDUs")

    link.fetched = 0
    card.expect_entry(handle, esf(5, "PT1H"))
    check("LIST needs GET RESPONSE", link.fetched >= 2, True)  # T=0 needs one more than T=1.
    print("LIST: the ESF without its key, through GET RESPONSE")

    lock = operation()
    locked = b"\x01" + device + lock
    card.expect("LOCK", LOCK, lock + handle, esf(5, "PT1H", KEY))
    card.expect_entry(handle, esf(5, "PT1H"), locked)
    card.expect("CONSUME while locked", CONSUME, consume(operation(), handle, 1), status=0x9880)
    print("LOCK: the ESF with its key")

    # The key is left out here, so the CONSUMEs below show that the card kept it.
    card.expect("UPDATE", UPDATE, operation() + handle + lock + esf(3, "PT50M"))
    card.expect_entry(handle, esf(3, "PT50M"), locked)
    print("UPDATE: lowers the count and the time")

    card.expect("UPDATE of the count", UPDATE, operation() + handle + lock + esf(4, "PT50M"), status=0x9894)
    card.expect("UPDATE of the time", UPDATE, operation() + handle + lock + esf(3, "PT51M"), status=0x9895)
    card.expect_entry(handle, esf(3, "PT50M"), locked)
    print("UPDATE: more uses are refused with 98 94, more time with 98 95")

    card.expect("RELEASE", RELEASE, operation() + handle + lock)
    card.expect_entry(handle, esf(3, "PT50M"))
    print("RELEASE: the rights are free")

    # The allowance is the time that was left before the charge.
    for left, allowance, time_left in (2, 3000, "P0DT0H48M30S"), (1, 2910, "P0DT0H47M0S"), (0, 2820, "P0DT0H45M30S"):
        used = operation()
        granted = b"\x80" + KEY + number(allowance, 8) + esf(left, time_left)
        card.expect("CONSUME", CONSUME, consume(used, handle, 90), granted)
        card.expect_entry(handle, esf(left, time_left))
    refused = operation()
    card.expect("CONSUME with no use left", CONSUME, consume(refused, handle, 90), status=0x9810)
    card.expect_entry(handle, esf(0, time_left))
    print("CONSUME: three uses give the key and are charged, the fourth is refused with 98 10")

    card.expect("repeated CONSUME", CONSUME, consume(used, handle, 90), granted)
    card.expect("another command under a used id", CONSUME, consume(used, handle, 91), status=0x9885)
    card.expect_entry(handle, esf(0, time_left))
    print("repeated operation id: the same answer and no charge; 98 85 for another command")

    card.expect("OUTCOME of a use", OUTCOME, used, bytes([1, CONSUME]))
    card.expect("OUTCOME of a refusal", OUTCOME, refused, b"\x00\x00")
    print("OUTCOME: done for a use, unknown for a refusal")

    move, moved = operation(), esf(0, time_left, KEY)
    card.expect("MOVE OUT", MOVE_OUT, move + text(RIGHTS), b"\x00" + moved)
    card.expect_entry(handle, esf(0, time_left), b"\x02" + device + move)
    card.expect("MOVE COMMIT", MOVE_COMMIT, operation() + move + text(RIGHTS))
    card.expect("LIST of an empty card", LIST, bytes(5), b"\x00\x00")
    print("MOVE OUT: the ESF with its key and state; MOVE COMMIT empties the card")

    handle = number(2, 4)
    card.expect("MOVE IN with more uses", MOVE_IN, operation() + esf(1, time_left, KEY), status=0x9894)
    card.expect("MOVE IN", MOVE_IN, operation() + moved, b"\x01" + handle)
    card.expect_entry(handle, esf(0, time_left))
    print("MOVE IN: handle 2 with the same state; one use more is refused with 98 94")

    check("replayed message", link.send(*card.last), (b"", 0x6988))
    # This message has the sequence number that the card would want next, had the channel lived.
    check("message after the replay", link.send(*card.seal(INFO)), (b"", 0x6982))
    print("replay: refused with 69 88, and the channel is over")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    run(*connect(Path(sys.argv[1])))
    print("all steps passed")
