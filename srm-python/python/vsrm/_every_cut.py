"""Runs a test once for each cut. The cuts are known only after a first run, so they cannot be parameters.

Each run is a new item that goes through pytest's own protocol. So it has its own fixtures, `self`, timeout and reruns.
Their reports are gathered, and one set of them is logged for the test.
"""

from dataclasses import dataclass, field
from typing import Any

import pytest


@dataclass
class Run:
    """One run of a test."""

    point: str | None
    reports: list[pytest.TestReport] = field(default_factory=list)
    cuts: list[str] = field(default_factory=list)
    """The cuts that its `cut()` block has room for."""

    @property
    def has_failed(self) -> bool:
        """An expected failure counts. A strict xfail that passed does not, as another cut may yet fail."""
        return any(
            (report.failed and not str(report.longrepr).startswith("[XPASS(strict)]"))
            or (report.skipped and hasattr(report, "wasxfail"))
            for report in self.reports
        )

    @property
    def is_skipped(self) -> bool:
        return not self.has_failed and any(report.skipped for report in self.reports)


RUN = pytest.StashKey[Run]()


class _Gatherer:
    """An item's hooks, but that its reports are kept and not logged."""

    def __init__(self, hooks: object, run: Run) -> None:
        self._hooks = hooks
        self._run = run

    def __getattr__(self, name: str) -> object:
        return getattr(self._hooks, name)

    def pytest_runtest_logstart(self, **_place: object) -> None:
        pass

    def pytest_runtest_logfinish(self, **_place: object) -> None:
        pass

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if str(report.outcome) == "rerun":
            self._run.reports.clear()
        elif report.when == "setup":
            self._run.reports[:] = [report]
        else:
            self._run.reports.append(report)


class _Ending(pytest.Item):
    """Does nothing. After it, pytest tears down the fixtures of wider scope that the next test does not need."""

    def runtest(self) -> None:
        pass


def run_every_cut(item: pytest.Function, nextitem: pytest.Item | None, only: str | None) -> None:
    item.ihook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
    # pytest-timeout has started a timer for all the runs together.
    if cancel_timer := getattr(item.config.hook, "pytest_timeout_cancel_timer", None):
        cancel_timer(item=item)

    runs = [_run(_copy(item), item, only)]
    for point in runs[0].cuts if only is None else []:
        if runs[-1].has_failed:
            break
        runs.append(_run(_copy(item), item, point))
    assert item.parent is not None
    ending = _run(_Ending.from_parent(item.parent, name=item.name), nextitem, None)

    for report in _reports_for_test(runs, ending):
        item.ihook.pytest_runtest_logreport(report=report)
    item.ihook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)


def _copy(item: pytest.Function) -> pytest.Item:
    """Collects the test's function again, and takes the item with the same parameters."""
    parent: Any = item.parent
    function = getattr(parent.obj, item.originalname)
    made = parent.ihook.pytest_pycollect_makeitem(collector=parent, name=item.originalname, obj=function)
    copy: pytest.Item = next(one for one in (made if isinstance(made, list) else [made]) if one.name == item.name)
    copy.own_markers[:] = item.own_markers
    copy.user_properties[:] = item.user_properties
    return copy


def _run(item: pytest.Item, nextitem: pytest.Item | None, point: str | None) -> Run:
    run = item.stash[RUN] = Run(point)
    hooks = item.ihook
    kind: Any = type(item)
    item.__class__ = type(kind)(kind.__name__, (kind,), {"ihook": _Gatherer(hooks, run)})
    if point is not None:
        item.user_properties.append(("vsrm_cut", point))
    item.config.hook.pytest_runtest_protocol(item=item, nextitem=nextitem)
    return run


def _reports_for_test(runs: list[Run], ending: Run) -> list[pytest.TestReport]:
    """Those of the run that failed; else of the first that was not skipped."""
    chosen = runs[-1] if runs[-1].has_failed else next((run for run in runs if not run.is_skipped), runs[0])
    skipped = " ".join(run.point or "none" for run in runs if run.is_skipped and run is not chosen)
    reports = chosen.reports
    if ending.reports[-1].failed and not reports[-1].failed:
        reports[-1].outcome = "failed"
        reports[-1].longrepr = ending.reports[-1].longrepr
    for report in reports:
        report.duration = sum(one.duration for run in runs for one in run.reports if one.when == report.when)
        if skipped:
            report.user_properties.append(("vsrm_skipped_cuts", skipped))
        if chosen.point is not None:
            _name_cut(report, chosen.point)
    return reports


def _name_cut(report: pytest.TestReport, point: str) -> None:
    words = f"The card lost power at {point}. To run only this cut, add --vsrm-cut {point}"
    longrepr: Any = report.longrepr
    if hasattr(report, "wasxfail"):
        report.wasxfail = f"{report.wasxfail} (at the cut {point})".strip()
    elif report.skipped and isinstance(longrepr, tuple):
        report.longrepr = (longrepr[0], longrepr[1], f"{longrepr[2]} (at the cut {point})")
    elif report.failed and hasattr(longrepr, "addsection"):
        longrepr.addsection("vsrm cut", words)
        if longrepr.reprcrash is not None:
            longrepr.reprcrash.message = f"at the cut {point}: {longrepr.reprcrash.message}"
    elif report.failed:
        report.longrepr = f"{longrepr}\n{words}"
