"""A guard's tables for a zone: by tubes, or with few states by cells."""

from collections.abc import Callable

import casadi
import numpy as np

from neurosee.safety.cells import Certificate
from neurosee.safety.guard.dynamics import NoGuardError, dynamics_of, limits_of, program_of
from neurosee.safety.guard.guard import plan_lengths
from neurosee.safety.guard.tables import Cells, Home, Program, Tables, Ways
from neurosee.safety.shield import Shield
from neurosee.safety.snapshot import pack
from neurosee.system.problem import Problem
from neurosee.system.tracing.tape import Tape
from neurosee.system.transitions import Transitions
from neurosee.uncertainty.parameters import parameters_of
from neurosee.uncertainty.start.equilibrium import Rest
from neurosee.uncertainty.start.found import FoundStart
from neurosee.uncertainty.start.regulator import Regulators
from neurosee.uncertainty.start.sampling import backup_action, depth_of, sample_safe_start

_LONGEST = 600  # steps in a plan
_PAIRS, _MUTATIONS = 120, 60
_GOOD = 0.85  # below this merit, the model is also tried as linear in its parameters
_EFFORTS = (0.0, -2.5, 2.5, -5.0)  # log weights on the actions


def by_cells(certificate: Certificate, data: Transitions) -> Tables:
    problem, choice, nothing = certificate.problem, certificate.choice.ravel(), Program.of(None)
    n, m = problem.n, problem.m
    table = np.where(choice >= 0, choice, -1 - choice[certificate.nearest]).astype(np.int16)
    deepest = certificate.cells.centres(np.array([certificate.margins.argmin()]))[0]
    return Tables(
        limits_of(problem, with_constraint=False),
        dynamics_of(problem, data),
        Home(nothing, deepest, np.eye(n), np.zeros(n, np.int64), nothing),
        Ways(
            np.empty(0, np.int64), np.empty(0, np.float32), np.empty((0, 0), np.float32), False, np.zeros((3, m, n)), 1
        ),
        Cells(np.array(certificate.choice.shape, np.int64), table, np.ascontiguousarray(certificate.actions)),
    )


def by_tubes(shield: Shield, found: FoundStart | None) -> Tables:
    """`found` is the safe start, unless it is the user's."""
    problem, weights = shield.problem, shield.networks.weights
    if found is not None and not found.proved:
        raise NoGuardError("the safe start is supported by samples, and not proved")
    parameters, sizes = pack(weights, "policy")
    linear = weights.get("policy.linear", np.zeros((sizes[0] + 1, sizes[-1]), np.float32))
    scores = problem.actions is not None and "policy.linear" not in weights
    horizon = min(shield.config.horizon or 1, _LONGEST)
    home, rest = _given_home(problem) if found is None else _found_home(problem, found)
    tables = Tables(
        limits_of(problem, with_constraint=True),
        dynamics_of(problem, shield.game.sets.data),
        home,
        Ways(sizes, parameters, np.ascontiguousarray(linear), scores, np.zeros((3, problem.m, problem.n)), horizon),
        Cells(np.empty(0, np.int64), np.empty(0, np.int16), np.empty((0, problem.m))),
    )
    rng = np.random.default_rng(0)
    x, u = problem.sample_states(rng, 3 * _PAIRS), problem.sample_actions(rng, 3 * _PAIRS)
    x = rest[0] + np.minimum(rng.uniform(0.2, 3, (len(x), 1)), 1) * (x - rest[0])
    rows = np.argsort(~shield.contains(x, u), kind="stable")[:_PAIRS]

    def merit(tried: Tables) -> float:
        """The share of the shield's pairs that are proved, less a little for long plans."""
        lengths = plan_lengths(tried, x[rows], u[rows])
        return float(((lengths > 0) * (1 - 0.1 * lengths / horizon)).mean())

    own = tables.ways.gains[0] if found is None else found.gain
    first = [_with(tables, np.array([gain, gain, 0 * own])) for gain in (own, *_regulators(problem, rest))]
    if parameters_of(problem) and problem.lipschitz is None and max(map(merit, first)) < _GOOD:
        simpler = dynamics_of(problem, shield.game.sets.data, np.concatenate(rest))
        first += [tried._replace(dynamics=simpler) for tried in first]
    best = max(first, key=merit)
    return best if problem.actions is not None else _tuned(best, own, merit, rng)


def _with(tables: Tables, gains: np.ndarray) -> Tables:
    return tables._replace(ways=tables.ways._replace(gains=np.ascontiguousarray(gains)))


def _given_home(problem: Problem) -> tuple[Home, Rest]:
    starts, n = sample_safe_start(problem, 500, np.random.default_rng(0)), problem.n
    centre = starts[depth_of(problem, starts).argmin()]
    home = Home(
        program_of(problem, "safe_start"), centre, np.eye(n), np.zeros(n, np.int64), program_of(problem, "backup")
    )
    return home, (centre, backup_action(problem, centre[None])[0])


def _found_home(problem: Problem, found: FoundStart) -> tuple[Home, Rest]:
    if found.problem.backup is None:
        x = casadi.SX.sym("x", problem.n)
        offset, period = x - found.centre, casadi.DM(problem.state_range)
        offset -= casadi.DM(problem.angles * 1.0) * period * casadi.floor(offset / period + 0.5)
        backup = Program.of(Tape.of(x, found.rest_action + casadi.DM(found.gain) @ offset))
    else:
        backup = program_of(found.problem, "backup")
    root, group = np.ascontiguousarray(found.root), found.groups.argmax(1).astype(np.int64)
    return Home(Program.of(None), np.array(found.centre), root, group, backup), (found.centre, found.rest_action)


def _regulators(problem: Problem, rest: Rest) -> list[np.ndarray]:
    regulators = Regulators(problem, rest)
    gains = (regulators.gain(np.repeat([0, effort], [problem.n, problem.m])) for effort in _EFFORTS)
    return [gain for gain in gains if gain is not None and problem.actions is None]


def _tuned(tables: Tables, own: np.ndarray, merit: Callable[[Tables], float], rng: np.random.Generator) -> Tables:
    """By a random search that scales what the gains make of each state. `own` is the backup's gain, or zero."""
    most, n = merit(tables), own.shape[1]
    for number in range(_MUTATIONS if most < 0.99 else 0):
        gains = tables.ways.gains.copy()
        gains[2] += own
        factor = np.exp(rng.uniform(0.1, 0.6) * rng.standard_normal(n) * (rng.random(n) < 0.5))
        gains[[[0, 1], [2], [0], [1, 2]][number % 4]] *= factor
        gains[2] -= own
        if (found := merit(tried := _with(tables, gains))) > most:
            most, tables = found, tried
    return tables
