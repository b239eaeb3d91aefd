"""vsrm_every_cut keeps to the rules of pytest."""

import sys

import vsrm

pytest_plugins = ["pytester"]

PLAY = """
import pytest, time, vsrm
every_cut = pytest.mark.vsrm_every_cut(bounce=True)
def play(card):
    card.place(vsrm.issue("cid:s", count=5))
    with card.cut() as point:
        try: card.agent().consume("cid:s")
        except vsrm.Error: pass
    return point
"""


def run(pytester, text, *flags):
    pytester.makepyfile(PLAY + text)
    return pytester.runpytest_subprocess(*flags)


def test_a_skip_at_one_cut_does_not_hide_a_failure_at_a_later_one(pytester):
    assert (
        run(
            pytester,
            """
@every_cut
def test(vsrm_card):
    point = play(vsrm_card)
    if point == "before-apdu-1": pytest.skip()
    assert point != "after-write-1"
""",
        ).ret
        == 1
    )


def test_strict_xfail_of_a_test_that_fails_at_a_cut(pytester):
    assert (
        run(
            pytester,
            """
@pytest.mark.xfail(strict=True)
@every_cut
def test(vsrm_card): assert play(vsrm_card) != "after-write-1"
""",
        ).ret
        == 0
    )


def test_a_session_fixture_is_made_once(pytester):
    assert (
        run(
            pytester,
            """
made = []
@pytest.fixture(scope="session")
def server(): made.append(1)
@every_cut
def test(vsrm_card, server): play(vsrm_card); assert len(made) == 1
""",
        ).ret
        == 0
    )


def test_each_run_has_a_new_self(pytester):
    assert (
        run(
            pytester,
            """
class TestIt:
    @every_cut
    def test(self, vsrm_card): play(vsrm_card); assert not vars(self); self.x = 1
""",
        ).ret
        == 0
    )


def test_junit_names_the_cut(pytester):
    run(
        pytester,
        """
@every_cut
def test(vsrm_card):
    bad = play(vsrm_card) == "after-" + "write-1"
    assert not bad
""",
        "--junitxml=j.xml",
        "-o",
        "junit_logging=all",
    )
    assert "after-write-1" in (pytester.path / "j.xml").read_text()


def test_timeout_is_for_each_run(pytester):
    assert (
        run(
            pytester,
            """
@pytest.mark.timeout(2)
@every_cut
def test(vsrm_card): play(vsrm_card); time.sleep(.3)
""",
        ).ret
        == 0
    )


def test_one_cut_can_be_run_alone(pytester):
    text = """
@every_cut
def test(vsrm_card): print(play(vsrm_card), file=open("points", "a"))
"""
    assert run(pytester, text, "--vsrm-cut", "after-write-1").ret == 0
    assert (pytester.path / "points").read_text() == "after-write-1\n"


def test_a_rerun_repeats_the_cut_that_failed(pytester):
    assert (
        run(
            pytester,
            """
seen = []
@pytest.mark.flaky(reruns=1)
@every_cut
def test(vsrm_card):
    seen.append(play(vsrm_card))
    assert seen[-1] != "after-write-1" or seen.count("after-write-1") == 2
def test_each_other_cut_ran_once(): assert len(seen) == len(set(seen)) + 1
""",
        ).ret
        == 0
    )


def test_parameters_are_kept_and_a_module_fixture_ends_with_its_module(pytester):
    result = run(
        pytester,
        """
@pytest.fixture(scope="module")
def server():
    yield
    raise OSError("it would not stop")
@pytest.mark.parametrize("number", [1, 2])
@every_cut
def test(vsrm_card, server, number): assert play(vsrm_card) != "after-write-1" or number == 1
""",
    )
    result.assert_outcomes(passed=1, failed=1, errors=1)


def test_a_fault_that_never_fires_is_reported(pytester):
    result = run(
        pytester,
        """
def test(vsrm_card):
    vsrm_card.tear("after-write-9")
    vsrm_card.fault(drop=True, command="move-in")
    vsrm_card.fault(status=0x6581, command="info")
    vsrm_card.agent()
""",
    )
    result.stdout.fnmatch_lines(["*the tear after-write-9 was armed, and never fired*", '*"drop the reply" was armed*'])


def test_check_agent_takes_the_options_of_a_rig(tmp_path):
    verdict = vsrm.check_agent(
        [sys.executable, "-m", "vsrm", "agent"],
        open=True,
        session=True,
        listen=tmp_path / "card.sock",
        setup=f"echo $VSRM_CASE $VSRM_SOCKET >> {tmp_path}/cases",
        cases=["basic/*use*"],
        skip=["*again"],
    )
    assert verdict and [case.name for case in verdict.cases] == ["basic/use"]
    assert (tmp_path / "cases").read_text() == f"basic/use {tmp_path}/card.sock\n"
