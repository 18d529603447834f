"""Another terminal set about the same equilibria, for a problem whose parameters have changed. It is proved."""

from dataclasses import replace
from functools import partial

from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.synthesis.equilibrium import equilibrium_near
from neurosee.synthesis.settings import USUAL, Settings
from neurosee.synthesis.terminal.families import about_each
from neurosee.synthesis.terminal.feedforward import holding_actions, with_feedforward
from neurosee.synthesis.terminal.search import by_descent
from neurosee.system.system import System


def enlarged(start: TerminalSet, system: System, settings: Settings = USUAL) -> TerminalSet | None:
    """For a narrowed `system`, whose nominal model may rest under another action."""
    equilibrium, family = (start.centre, start.rest_action), start.family
    may_move = system.backup is None and system.actions is None
    if family is None:
        equilibrium = equilibrium_near(system, equilibrium) if may_move else equilibrium
        return _if_proved(by_descent(system, equilibrium, settings, for_guard=True))
    if may_move and family.regulated.any():
        action = holding_actions(system, family, family.centre[None])[0]
        family = with_feedforward(system, replace(family, action=action), settings.family)
    return _if_proved(about_each(system, family, partial(by_descent, settings=settings)))


def refitted(start: TerminalSet, settings: Settings = USUAL) -> TerminalSet | None:
    """For the same backup and observer, so that a guard's gains still suit it. None for a family."""
    if start.family is not None:
        return None
    return _if_proved(by_descent(start.system, (start.centre, start.rest_action), settings, keeping=start.controller))


def _if_proved(found: TerminalSet | None) -> TerminalSet | None:
    return found if found is not None and found.proved else None
