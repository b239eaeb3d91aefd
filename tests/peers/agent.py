#!/usr/bin/python3
"""A DRM agent behind the contract of docs/check.md. agents.tsv lists the behaviours.

Usage: agent.py BEHAVIOUR (use CONTENT-ID ACTION SECONDS | recover | take RO-ID | give RO-ID)
"""

import sys
from importlib import import_module

from agents.base import Agent
from agents.errors import Denied, Failed
from common.esf import ACTIONS
from common.fields import Malformed
from common.rules import Use
from common.wire import Lost

DONE = 0
FAILED = 1
NOT_OFFERED = 2
DENIED = 3


def find(behaviour: str) -> type[Agent] | None:
    # Each module is loaded only if the cheaper ones before it lack the behaviour.
    for module in ("agents.right", "agents.wrong", "agents.wrong_secure"):
        behaviours: dict[str, type[Agent]] = import_module(module).BEHAVIOURS
        if behaviour in behaviours:
            return behaviours[behaviour]
    return None


def run(agent: Agent, words: list[str]) -> int:
    match words:
        case ["use", content, action, seconds] if action in ACTIONS:
            rendering = agent.use(Use(content, ACTIONS[action], int(seconds)))
            print(agent.report(rendering))
        case ["recover"]:
            agent.recover()
        case ["take", rights_id]:
            agent.take(rights_id)
        case ["give", rights_id]:
            agent.give(rights_id)
        case _:
            print(__doc__, file=sys.stderr)
            return NOT_OFFERED
    return DONE


def main() -> int:
    behaviour = find(sys.argv[1]) if len(sys.argv) > 2 else None
    if behaviour is None:
        print(__doc__, file=sys.stderr)
        return NOT_OFFERED
    try:
        return run(behaviour(), sys.argv[2:])
    except Denied as denial:
        print(f"denied: {denial}", file=sys.stderr)
        return DENIED
    except (Failed, Lost, Malformed, OSError) as failure:
        print(f"failed: {failure}", file=sys.stderr)
        return FAILED


if __name__ == "__main__":
    sys.exit(main())
