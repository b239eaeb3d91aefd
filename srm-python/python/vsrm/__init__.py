"""A virtual OMA Secure Removable Media card, its DRM agent, and a referee for your own."""

from vsrm._card import Card, Exchange, Flaw, Status
from vsrm._verdict import Case, Finding, Verdict, check_agent, check_card, check_trace
from vsrm._vsrm import (
    Agent,
    BadInput,
    Denied,
    Device,
    Error,
    Esf,
    Holding,
    Locked,
    Receipt,
    Rights,
    Unreachable,
    Use,
    convert,
    issue,
    pack,
)

__all__ = [
    "Agent",
    "BadInput",
    "Card",
    "Case",
    "Denied",
    "Device",
    "Error",
    "Esf",
    "Exchange",
    "Finding",
    "Flaw",
    "Holding",
    "Locked",
    "Receipt",
    "Rights",
    "Status",
    "Unreachable",
    "Use",
    "Verdict",
    "check_agent",
    "check_card",
    "check_trace",
    "convert",
    "issue",
    "pack",
]
