"""Mistakes in deciding and charging, by a device or by a card."""

from common.esf import Asset, Constraint, Esf, format_date, parse_date
from common.rules import Grant, Rules


class TopLevelUnchecked(Rules):
    def checked(self, grant: Grant) -> list[Constraint]:
        return grant.own


class TopLevelUncharged(Rules):
    def charged(self, grant: Grant) -> list[Constraint]:
        return grant.own


class TimerOffByOne(Rules):
    def reaches_timer(self, count: Constraint, seconds: int) -> bool:
        return seconds > count.timer


class TimerIgnored(Rules):
    def reaches_timer(self, count: Constraint, seconds: int) -> bool:
        return True


class IntervalNeverStarted(Rules):
    def start(self, interval: Constraint) -> None:
        pass


class IntervalRestarted(Rules):
    def start(self, interval: Constraint) -> None:
        interval.start = format_date(self.now)


class IntervalInclusive(Rules):
    def has_time(self, constraint: Constraint) -> bool:
        return self.seconds_left(constraint) >= 0


class EndExclusive(Rules):
    def has_ended(self, dates: Constraint) -> bool:
        return bool(dates.end) and self.now >= parse_date(dates.end)


class StartIgnored(Rules):
    def has_begun(self, dates: Constraint) -> bool:
        return True


class NamesIgnored(Rules):
    def matches(self, names: Constraint) -> bool:
        return True


class SpendsWholeMinutes(Rules):
    def spend(self, accumulated: Constraint, seconds: int) -> None:
        super().spend(accumulated, (seconds + 59) // 60 * 60)


class FirstAssetKey(Rules):
    def asset(self, esf: Esf, content: str) -> Asset:
        return esf.assets[0]


class FirstPermissionOnly(Rules):
    def grants(self, esf: Esf, action: int) -> list[Grant]:
        return super().grants(esf, action)[:1]
