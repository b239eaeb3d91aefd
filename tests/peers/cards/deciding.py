"""How the standalone card decides a CONSUME, for a device that names its identities and target systems."""

from cards.store import Refusal
from common import codes
from common.esf import (
    ACCUMULATED,
    ACTIONS,
    COUNT,
    DATETIME,
    EXPORTS,
    INDIVIDUAL,
    INTERVAL,
    SYSTEM,
    TIMED_COUNT,
    Constraint,
    Esf,
)
from common.fields import Reader
from common.rules import Grant, Rules, Use

DENIALS = {
    COUNT: codes.COUNT_SPENT,
    TIMED_COUNT: codes.TIMED_COUNT_SPENT,
    DATETIME: codes.EXPIRED,
    INTERVAL: codes.INTERVAL_OVER,
    ACCUMULATED: codes.TIME_SPENT,
    INDIVIDUAL: codes.NO_IDENTITY_MATCHES,
    SYSTEM: codes.NO_SYSTEM_MATCHES,
}


def covers(esf: Esf, content: str) -> bool:
    return any(asset.content == content for asset in esf.assets)


class CardRules(Rules):
    def __init__(self, now: int, identities: list[str], systems: list[str]) -> None:
        super().__init__(now)
        self.identities = identities
        self.systems = systems

    def matches(self, names: Constraint) -> bool:
        reader = Reader(names.names)
        count = reader.number(2)
        if names.kind == INDIVIDUAL:
            return any(reader.text() in self.identities for _ in range(count))
        systems = [(reader.text(), reader.text()) for _ in range(count)]
        return any(name in self.systems for _, name in systems)

    def denial(self, grant: Grant, action: int) -> int | None:
        constraints = self.checked(grant)
        if action in EXPORTS:
            if not self.systems:
                return codes.EXPORT_NEEDS_SYSTEM
            if all(constraint.kind != SYSTEM for constraint in constraints):
                return codes.EXPORT_NEEDS_SYSTEM
        for constraint in constraints:
            if constraint.kind == DATETIME and not self.has_begun(constraint):
                return codes.NOT_YET_VALID
            if not self.allows(constraint):
                return DENIALS[constraint.kind]
        return None

    def decide(self, esf: Esf, use: Use) -> Grant:
        if not covers(esf, use.content):
            raise Refusal(codes.CONTENT_NOT_COVERED)
        grants = self.grants(esf, use.action)
        if not grants:
            raise Refusal(codes.ACTION_NOT_GRANTED)
        usable = []
        denials = []
        for grant in grants:
            denial = self.denial(grant, use.action)
            if denial is None:
                usable.append(grant)
            else:
                denials.append(denial)
        if not usable:
            raise Refusal(denials[0])
        return min(usable, key=self.cost)

    def consume(self, esf: Esf, use: Use) -> int:
        """Charges the ESF, and gives the allowance."""
        grant = self.decide(esf, use)
        allowance = self.allowance(grant)
        self.charge(grant, min(use.seconds, allowance))
        if use.action == ACTIONS["export-move"]:
            esf.permissions = []
        return allowance
