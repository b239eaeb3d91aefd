import re
from pathlib import Path

import pytest

pytest_plugins = ["pytester"]
ROOT = Path(__file__).parents[2]

CUTS = f"""
import subprocess, sys, pytest, vsrm

pytestmark = pytest.mark.vsrm(open=True)

@pytest.mark.vsrm_every_cut
def test_sound(vsrm_card, tmp_path):
    assert not list(tmp_path.iterdir())
    (tmp_path / "used").touch()
    vsrm_card.place(vsrm.issue("cid:a", count=5))
    agent = vsrm_card.agent()
    with vsrm_card.cut() as point, open("points", "a") as points:
        print(point, file=points)
        try:
            agent.consume("cid:a")
        except vsrm.Unreachable:
            assert point

@pytest.mark.vsrm_every_cut(bounce=True)
def test_pays_twice(vsrm_card):
    vsrm_card.place(vsrm.issue("cid:a", count=5))
    command = [sys.executable, "{ROOT}/examples/pays_twice.py", "use", "cid:a", "play", "1"]
    with vsrm_card.cut():
        subprocess.run(command, env=vsrm_card.env())
    assert vsrm_card.holdings()[0].esf.uses_left == 4

@pytest.mark.vsrm_every_cut
def test_never_cut(vsrm_card):
    pass
"""


@pytest.mark.parametrize("flags", [[], ["-n", "2"]])
def test_each_cut_gets_a_fresh_run_and_a_failure_shows_why(pytester, flags):
    pytester.makepyfile(CUTS)
    result = pytester.runpytest_subprocess("--strict-markers", *flags)
    result.assert_outcomes(passed=1, failed=2)
    result.stdout.fnmatch_lines(["*lost power at after-apdu-3*", "*CONSUME -> the card lost power*", "*paid-twice*"])
    result.stdout.fnmatch_lines(["*needs a `with vsrm_card.cut():` block*"])
    points = "None before-apdu-1 after-apdu-1 before-apdu-2 after-apdu-2 before-write-1 after-write-1"
    assert (pytester.path / "points").read_text().split() == points.split()


@pytest.mark.vsrm(t0=True, capacity=500)
def test_the_marker_chooses_the_card(vsrm_card):
    vsrm_card.agent()
    assert vsrm_card.exchanges()[0].reply["extended APDUs"] == "false"
    assert vsrm_card.status().capacity == 500


@pytest.mark.parametrize("page", ["python.md", "tutorial.md"])
def test_the_tests_in_the_manual_pass(pytester, page):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    pytester.makepyfile("\n".join(blocks))
    pytester.runpytest_subprocess().assert_outcomes(passed="".join(blocks).count("def test_"))
