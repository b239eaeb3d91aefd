"""The keys of the handshake, and the secure channel."""

import hmac

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from common.fields import number

MAC_SIZE = 20


class WrongMac(Exception):
    """A message was altered, replayed or reordered."""


def mac(key: bytes, message: bytes) -> bytes:
    return hmac.digest(key, message, "sha1")


class Direction:
    """The keys and the sequence number of commands, or of responses."""

    def __init__(self, master: bytes, name: bytes) -> None:
        self.cipher_key = mac(master, name + b" encryption")[:16]
        self.mac_key = mac(master, name + b" mac")
        self.sequence = 0

    def crypt(self, data: bytes) -> bytes:
        counter = number(self.sequence, 8) + bytes(8)
        cipher = Cipher(algorithms.AES(self.cipher_key), modes.CTR(counter))
        return cipher.encryptor().update(data)

    def tag(self, header: bytes, ciphertext: bytes) -> bytes:
        return mac(self.mac_key, number(self.sequence, 8) + header + ciphertext)

    def is_authentic(self, header: bytes, ciphertext: bytes, tag: bytes) -> bool:
        return hmac.compare_digest(tag, self.tag(header, ciphertext))

    def advance(self) -> None:
        self.sequence += 1

    def seal(self, header: bytes, plaintext: bytes) -> bytes:
        ciphertext = self.crypt(plaintext)
        message = ciphertext + self.tag(header, ciphertext)
        self.advance()
        return message

    def unseal(self, header: bytes, message: bytes) -> bytes:
        ciphertext = message[:-MAC_SIZE]
        if not self.is_authentic(header, ciphertext, message[-MAC_SIZE:]):
            raise WrongMac
        plaintext = self.crypt(ciphertext)
        self.advance()
        return plaintext


class Channel:
    """All that both sides derive from the two secrets and the handshake's messages."""

    def __init__(self, secrets: bytes, transcript: bytes, direction: type[Direction]) -> None:
        master = mac(secrets, transcript)
        self.device_proof = mac(master, b"device proof")
        self.card_proof = mac(master, b"card proof")
        self.commands = direction(master, b"command")
        self.responses = direction(master, b"response")
