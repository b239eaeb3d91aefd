"""What rights allow and what a use costs, for a device with no identity and no target system."""

from typing import NamedTuple

from common import codes
from common.esf import (
    ACCUMULATED,
    COUNT,
    DATETIME,
    EXPORTS,
    INTERVAL,
    NOT_STARTED,
    STATEFUL,
    TIMED_COUNT,
    TOP_LEVEL,
    Asset,
    Constraint,
    Esf,
    format_date,
    format_duration,
    parse_date,
    parse_duration,
)


class Use(NamedTuple):
    content: str
    action: int
    seconds: int


class Grant(NamedTuple):
    """The constraints under which one permission gives an action."""

    top_level: list[Constraint]
    own: list[Constraint]


class Cost(NamedTuple):
    """Sorts grants in the order of the ESF page: by a place in that order and an amount, then by state."""

    rank: tuple[int, int]
    has_state: bool


class Rules:
    """The rules at one DRM time."""

    def __init__(self, now: int) -> None:
        self.now = now

    def asset(self, esf: Esf, content: str) -> Asset:
        return next(asset for asset in esf.assets if asset.content == content)

    def grants(self, esf: Esf, action: int) -> list[Grant]:
        grants = []
        for permission in esf.permissions:
            top_level = [each for clause in permission if clause.action == TOP_LEVEL for each in clause.constraints]
            grants += [Grant(top_level, clause.constraints) for clause in permission if clause.action == action]
        return grants

    def choose(self, esf: Esf, use: Use) -> Grant | None:
        """Gives the cheapest grant that allows the use."""
        # An export needs a target system.
        if use.action in EXPORTS:
            return None
        if all(asset.content != use.content for asset in esf.assets):
            return None
        usable = [grant for grant in self.grants(esf, use.action) if all(map(self.allows, self.checked(grant)))]
        return min(usable, key=self.cost, default=None)

    def checked(self, grant: Grant) -> list[Constraint]:
        return grant.top_level + grant.own

    def charged(self, grant: Grant) -> list[Constraint]:
        return grant.top_level + grant.own

    def allows(self, constraint: Constraint) -> bool:
        if constraint.kind in (COUNT, TIMED_COUNT):
            return constraint.remaining > 0
        if constraint.kind == DATETIME:
            return self.has_begun(constraint) and not self.has_ended(constraint)
        if constraint.kind in (INTERVAL, ACCUMULATED):
            return self.has_time(constraint)
        return self.matches(constraint)

    def has_begun(self, dates: Constraint) -> bool:
        return not dates.start or self.now >= parse_date(dates.start)

    def has_ended(self, dates: Constraint) -> bool:
        return bool(dates.end) and self.now > parse_date(dates.end)

    def has_time(self, constraint: Constraint) -> bool:
        return self.seconds_left(constraint) > 0

    def matches(self, names: Constraint) -> bool:
        """Whether an individual or a system constraint names this device."""
        return False

    def seconds_left(self, constraint: Constraint) -> int:
        if constraint.kind == DATETIME and constraint.end:
            return parse_date(constraint.end) - self.now
        if constraint.kind == INTERVAL:
            return parse_duration(constraint.length) - self.elapsed(constraint)
        if constraint.kind == ACCUMULATED:
            return parse_duration(constraint.time_left)
        return codes.NO_LIMIT

    def elapsed(self, interval: Constraint) -> int:
        if interval.start == NOT_STARTED:
            return 0
        return max(0, self.now - parse_date(interval.start))

    def allowance(self, grant: Grant) -> int:
        return min(map(self.seconds_left, self.checked(grant)), default=codes.NO_LIMIT)

    def cost(self, grant: Grant) -> Cost:
        constraints = self.checked(grant)
        rank = min(map(self.rank, constraints), default=(0, 0))
        return Cost(rank, any(constraint.kind in STATEFUL for constraint in constraints))

    def rank(self, constraint: Constraint) -> tuple[int, int]:
        if constraint.kind == DATETIME and constraint.end:
            return 1, parse_date(constraint.end)
        if constraint.kind == INTERVAL and constraint.start != NOT_STARTED:
            return 1, parse_date(constraint.start) + parse_duration(constraint.length)
        ranks = {
            INTERVAL: (3, self.seconds_left(constraint)),
            ACCUMULATED: (4, self.seconds_left(constraint)),
            TIMED_COUNT: (5, constraint.remaining),
            COUNT: (6, constraint.remaining),
        }
        return ranks.get(constraint.kind, (2, 0))

    def charge(self, grant: Grant, seconds: int) -> None:
        """Changes the ESF that the grant came from."""
        for constraint in self.charged(grant):
            if constraint.kind == COUNT:
                self.count_down(constraint)
            elif constraint.kind == TIMED_COUNT:
                if self.reaches_timer(constraint, seconds):
                    self.count_down(constraint)
            elif constraint.kind == INTERVAL:
                self.start(constraint)
            elif constraint.kind == ACCUMULATED and seconds:
                self.spend(constraint, seconds)

    def count_down(self, count: Constraint) -> None:
        count.remaining = max(0, count.remaining - 1)

    def reaches_timer(self, count: Constraint, seconds: int) -> bool:
        return seconds >= count.timer

    def start(self, interval: Constraint) -> None:
        if interval.start == NOT_STARTED:
            interval.start = format_date(self.now)

    def spend(self, accumulated: Constraint, seconds: int) -> None:
        accumulated.time_left = format_duration(max(0, self.seconds_left(accumulated) - seconds))
