#!/usr/bin/python3
"""Measures what `vsrm check` catches: it plants one mechanical change at a time in the right agent or card.

Usage: mutate.py (agent | card | secure-agent | secure-card) [COUNT]
       mutate.py (agent | secure-agent) --quick

It tries a fixed sample of COUNT mutants, or all. It fails if one survives that survivors.tsv does not explain.
With --quick it tries those that survivors.tsv does not list, and fails if `check agent --quick` misses over a fifth.
"""

import ast
import json
import os
import random
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

PEERS = Path(__file__).parent
FILES = {
    "agent": ["agents/base.py", "agents/journal.py", "common/rules.py"],
    "card": ["cards/commands.py", "cards/deciding.py", "cards/states.py", "cards/store.py"],
    "secure-agent": ["agents/secure.py", "common/pki.py", "common/channel.py"],
    "secure-card": ["cards/secure.py"],
}
SECURE_AGENT_CASES = ["--case", "basic/use", "--case", "trust", "--case", "forged", "--case", "refused/use"]
CARD_ID = "e7996d715d9bdbd5940b7c41821a63de"
COMPARISONS: dict[type[ast.cmpop], ast.cmpop] = {
    ast.Lt: ast.LtE(),
    ast.LtE: ast.Lt(),
    ast.Gt: ast.GtE(),
    ast.GtE: ast.Gt(),
    ast.Eq: ast.NotEq(),
    ast.NotEq: ast.Eq(),
    ast.In: ast.NotIn(),
    ast.NotIn: ast.In(),
    ast.Is: ast.IsNot(),
    ast.IsNot: ast.Is(),
}


class Mutant(NamedTuple):
    file: str
    function: str
    change: str
    source: str

    def name(self) -> str:
        return f"{self.file}\t{self.function}\t{self.change}"


def replacements(node: ast.AST) -> Iterator[ast.AST]:
    match node:
        case ast.Compare(left, [operator], right):
            yield ast.Compare(left, [COMPARISONS[type(operator)]], right)
        case ast.BoolOp(operator, values):
            yield ast.BoolOp(ast.And() if isinstance(operator, ast.Or) else ast.Or(), values)
        case ast.Constant(bool(value)):
            yield ast.Constant(not value)
        case ast.Constant(int(value)):
            yield ast.Constant(value + 1)
        case ast.Expr(ast.Call()) | ast.AugAssign() | ast.Raise() | ast.Delete():
            yield ast.Pass()
        case ast.Assign([ast.Attribute() | ast.Subscript()]):
            yield ast.Pass()


def mutants_of(file: str) -> Iterator[Mutant]:
    source = (PEERS / file).read_bytes()
    starts = [0, *(index + 1 for index, byte in enumerate(source) if byte == ord("\n"))]
    for function in (node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.FunctionDef)):
        for node in ast.walk(function):
            if not isinstance(node, ast.expr | ast.stmt) or not node.end_lineno or not node.end_col_offset:
                continue
            start = starts[node.lineno - 1] + node.col_offset
            end = starts[node.end_lineno - 1] + node.end_col_offset
            for replacement in replacements(node):
                text = "pass" if isinstance(node, ast.stmt) else f"({ast.unparse(replacement)})"
                line = source[starts[node.lineno - 1] : starts[node.lineno]].decode().strip()
                change = f"{ast.unparse(node)[:60]} -> {text[:60]} in {line[:60]}"
                yield Mutant(file, function.name, change, (source[:start] + text.encode() + source[end:]).decode())


def check(kind: str, peers: Path, is_quick: bool) -> bool:
    """Whether the suite finds fault with the agent or the card in that folder."""
    vsrm = ["vsrm", "--home", str(peers / "home")]
    words = [*vsrm, "check", kind.removeprefix("secure-"), "--fail-fast", "--json"]
    if kind.endswith("agent"):
        agent = f"{sys.executable} -X pycache_prefix={peers.parent}/cache {peers}/agent.py lock-retry"
        words += ["--session", "--jobs", "1", "--timeout", "10s", "--exec", agent]
        if kind == "agent":
            words.append("--open")
        cases = ["--skip", "late"] if kind == "agent" else SECURE_AGENT_CASES
        return has_found_fault(words + (["--quick"] if is_quick else cases))
    socket = str(peers / "card.sock")
    card = [sys.executable, str(peers / "card.py")]
    with ExitStack() as stack:
        if kind == "card":
            card += ["standalone", socket]
        else:
            create_card(vsrm)
            subprocess.run([*vsrm, "device", "show"], check=True, capture_output=True)
            start(stack, [*vsrm, "serve"])
            card += ["own-channel", socket, str(peers / "home/vsrm.sock"), str(peers / "home")]
            words += ["--skip", "history", "--skip", "consume"]
        return not start(stack, card) or has_found_fault([*words, "--connect", socket])


def create_card(vsrm: list[str]) -> None:
    """Makes the default card with a fixed id. A mutant that misreads a random id would be right now and then."""
    subprocess.run([*vsrm, "card", "create", "blank", "--open", "--capacity", "200K"], check=True, capture_output=True)
    exported = subprocess.run([*vsrm, "--card", "blank", "lab", "export", "-o", "-"], check=True, capture_output=True)
    image = json.loads(exported.stdout)
    image["settings"]["id"] = CARD_ID
    subprocess.run(
        [*vsrm, "lab", "import", "-", "default"], input=json.dumps(image).encode(), check=True, capture_output=True
    )


def start(stack: ExitStack, words: list[str]) -> bool:
    """Starts a server until the stack is closed, and says whether it got ready."""
    server = stack.enter_context(subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL))
    stack.callback(server.kill)
    assert server.stdout
    return bool(server.stdout.readline())


def has_found_fault(words: list[str]) -> bool:
    ran = subprocess.run(words, capture_output=True)
    return ran.returncode == 1 or any(case["findings"] for case in json.loads(ran.stdout)["cases"])


def is_caught(kind: str, mutant: Mutant | None, is_quick: bool) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        peers = Path(shutil.copytree(PEERS, Path(folder) / "peers", ignore=shutil.ignore_patterns("__pycache__")))
        if mutant:
            (peers / mutant.file).write_text(mutant.source)
        return check(kind, peers, is_quick)


def survivors(kind: str, mutants: list[Mutant], is_quick: bool) -> list[Mutant]:
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        false_alarm, *caught = pool.map(lambda one: is_caught(kind, one, is_quick), [None, *mutants])
    if false_alarm:
        sys.exit(f"the right {kind} draws a finding, so the count means nothing")
    return [mutant for mutant, was_caught in zip(mutants, caught, strict=True) if not was_caught]


def main() -> int:
    match sys.argv[1:]:
        case ["agent" | "secure-agent" as kind, "--quick"]:
            count, is_quick = None, True
        case [kind, number] if kind in FILES and number.isdecimal():
            count, is_quick = int(number), False
        case [kind] if kind in FILES:
            count, is_quick = None, False
        case _:
            print(__doc__, file=sys.stderr)
            return 2
    everything = [mutant for file in FILES[kind] for mutant in mutants_of(file)]
    random.Random(0).shuffle(everything)
    rows = (PEERS / "survivors.tsv").read_text().splitlines()[1:]
    listed = {name for name, _, _ in (row.rpartition("\t") for row in rows)}
    mutants = [mutant for mutant in everything[:count] if not (is_quick and mutant.name() in listed)]

    survived = survivors(kind, mutants, is_quick)
    missed = [mutant for mutant in survived if mutant.name() not in listed]
    for mutant in missed:
        print(f"survived\t{mutant.name()}")
    outcome = f"{len(mutants) - len(survived)} caught, {len(survived) - len(missed)} explained, {len(missed)} missed"
    print(f"{len(mutants)} of {len(everything)} mutants: {outcome}")
    most_missed = len(mutants) // 5 if is_quick else 0
    return 1 if len(missed) > most_missed else 0


if __name__ == "__main__":
    sys.exit(main())
