"""Brief searches, for the tests that are about something other than how much a search finds.

Every stage still runs, with fewer tries on fewer pairs, and the proofs are as ever. A test of the defaults, of recall
or of a proof under attack keeps the usual searches.
"""

from contextlib import contextmanager
from dataclasses import replace

from neurosee.paper.recovery import linear, solver
from neurosee.synthesis.settings import USUAL

_BRIEF = {
    "descent": replace(USUAL.descent, newton_steps=3, efforts=(0.0, -2.5), rays=3, leaps=(0, 1)),
    "tuning": replace(
        USUAL.tuning, pairs=40, many_pairs=200, heats=2, efforts=(0.0,), narrow=((24, 1.0),), times=(1,), newton_steps=1
    ),
    "model": replace(USUAL.model, pairs=60),
    "rounds": replace(USUAL.rounds, tries=3, last_tries=6, pairs=40, last_pairs=60),
}
_CHANGES = {"brief": [(USUAL, _BRIEF), (linear, {"_MUTATIONS": 3, "_PAIRS": 200}), (solver, {"_MEASURED": 500})]}
_CHANGES["usual"] = [(owner, {name: getattr(owner, name) for name in names}) for owner, names in _CHANGES["brief"]]


@contextmanager
def searches(kind):
    """They are "brief" or "usual" within it, in this process. What tests share must say which it is made under."""
    before = [(owner, {name: getattr(owner, name) for name in names}) for owner, names in _CHANGES[kind]]
    _set(_CHANGES[kind])
    try:
        yield
    finally:
        _set(before)


def _set(changes):
    for owner, values in changes:
        vars(owner).update(values)
