"""Agents with one bug each in the handshake or the channel. They stand apart so that others need not load it."""

from agents.base import Agent
from agents.client import Client
from agents.right import ConsumeGiveUp, LockRetry
from agents.secure import Secure
from agents.wrong import having
from common import wrong_trust
from common.wrong_trust import DatesUnchecked, MacUnchecked, RevocationUnchecked, RoleUnchecked, SignatureUnchecked


class ProofUnchecked(Secure):
    def check_proof(self, proof: bytes, expected: bytes) -> None:
        pass


def secured_by(base: type[Secure], agent: type[Agent] = ConsumeGiveUp, **parts: type) -> type[Agent]:
    """A right agent with this kind of session."""
    secure = type(base.__name__, (base,), parts)
    client = type("Client", (Client,), {"secure_type": secure})
    return having(agent, client_type=client)


BEHAVIOURS: dict[str, type[Agent]] = {
    "expiry-unchecked": secured_by(Secure, trust_type=DatesUnchecked),
    "role-unchecked": secured_by(Secure, trust_type=RoleUnchecked),
    "revocation-unchecked": secured_by(Secure, trust_type=RevocationUnchecked),
    "signature-unchecked": secured_by(Secure, trust_type=SignatureUnchecked),
    "mac-unchecked": secured_by(Secure, direction_type=MacUnchecked),
    "critical-unchecked": secured_by(Secure, trust_type=wrong_trust.CriticalUnchecked),
    "mac-only-on-data": secured_by(Secure, LockRetry, direction_type=wrong_trust.MacOnlyOnData),
    "proof-unchecked": secured_by(ProofUnchecked),
}
