"""`paths.follow` as one compiled loop, for the short form: traced parameters, walls alone, and a found regulator.

A filter follows a few dozen paths at a time, where NumPy's calls cost five times their work.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from exact.resources import compiled
from neurosee.proof.error_bounds import error_bounds
from neurosee.proof.terminal.terminal_set import TerminalSet
from neurosee.safety.bellman import BellmanOperator
from neurosee.safety.geometry import CEILING, UNIT
from neurosee.safety.paths import CHOOSING, Paths
from neurosee.safety.snapshot import forward, pack
from neurosee.sets.affine import enclose_code
from neurosee.sets.tape import run_code
from neurosee.system.model import beside
from neurosee.system.parametric import ParametricPrior
from neurosee.system.safe_start import TOLERANCE

Follower = Callable[[bool, np.ndarray, np.ndarray, np.ndarray, float], Paths]  # whether under π, then as `follow`


def quick_follower(bellman: BellmanOperator) -> Follower | None:
    """None if the problem has anything more."""
    problem, prior, geometry = bellman.problem, bellman.problem.prior, bellman.geometry
    start = getattr(problem.safe_start, "__self__", None)
    if not (isinstance(prior, ParametricPrior) and isinstance(start, TerminalSet) and start.problem.backup is None):
        return None
    if problem.lipschitz or problem.constraint or not problem.walled.all() or prior.step.function.untraced:
        return None
    function, region, errors = prior.step.function, prior.region, error_bounds(problem)
    spans = np.pad(region.generators, ((function.variables, 0), (0, 0)))[None]
    if not np.isfinite(
        function.enclose(beside(function.probe[:64, : function.variables], region.centre), spans).error
    ).all():
        return None  # a pole is within reach of the region as a whole

    def table(*rows: np.ndarray) -> np.ndarray:
        return np.array(rows, float, order="C")

    tape, weights = function.tape, bellman.networks.weights
    fixed = (
        (
            tape.code,
            tape.numbers,
            tape.outputs,
            np.ascontiguousarray(spans),
            table(region.centre, region.low, region.high),
        ),
        table(
            prior.half_width + prior.step.error + errors.scatter,
            geometry.state_middle,
            geometry.state_half,
            geometry.normal(errors.walls[1]),
        ),
        (
            *map(np.ascontiguousarray, (start.centre, start.root, start.groups, start.gain)),
            1 + TOLERANCE * float(geometry.scales.start_depth),
        ),
        (*pack(weights, "policy"), np.ascontiguousarray(weights["policy.linear"])),
        table(problem.action_low, problem.action_high, start.rest_action),
        np.empty((0, problem.m)) if problem.actions is None else np.ascontiguousarray(problem.actions),
        bellman.config.horizon,
        bellman.config.stride,
    )

    return partial(_followed, fixed)


def _followed(
    fixed: tuple, learned: bool, x: np.ndarray, u: np.ndarray, direction: np.ndarray, given_up: float
) -> Paths:
    return Paths(*_follow(*fixed, learned, np.hstack([x, u]), np.ascontiguousarray(direction), float(given_up)))


@compiled(nogil=True, error_model="numpy")
def _follow(
    model: tuple,
    states: np.ndarray,
    start: tuple,
    network: tuple,
    action_limits: np.ndarray,
    actions: np.ndarray,
    horizon: int,
    stride: int,
    learned: bool,
    pairs: np.ndarray,
    direction: np.ndarray,
    given_up: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    (code, numbers, outputs, spans, _), (count, n), d = model, direction.shape, pairs.shape[1]
    worst, home, steps = np.full(count, -np.inf), np.zeros(count, np.bool_), np.full(count, horizon)
    z, rows = np.empty((count, spans.shape[1])), np.arange(count)  # the paths under way are the first `count` rows
    for k in range(count):
        for j in range(d):
            z[k, j] = pairs[k, j]
    for step in range(horizon):
        if not count:
            break
        if step <= 1 or (step % stride == 0 and step < CHOOSING * horizon):
            _favour(model, z[:count], direction, rows, d)
        moved, going = run_code(code, numbers, outputs, z[:count]), 0
        for k in range(count):
            row, margin = rows[k], -1 / UNIT
            for j in range(z.shape[1]):
                z[going, j] = moved[k, j] + np.sign(direction[row, j]) * states[0, j] if j < n else z[k, j]
            for j in range(n):
                beyond = (abs((z[going, j] - states[1, j]) / states[2, j]) - states[3, j]) / (2 * UNIT)
                margin = max(margin, beyond if beyond < CEILING else CEILING)  # NaN counts as a violation
            worst[row], home[row] = max(worst[row], margin), _in_terminal_set(start, z[going])
            if home[row] or margin > given_up:
                steps[row] = step + 1
            else:
                rows[going], going = row, going + 1
        count = going
        _act(states, start, network, action_limits, actions, learned, z[:count])
    return worst, home, steps


@compiled(nogil=True, error_model="numpy")
def _favour(model: tuple, z: np.ndarray, direction: np.ndarray, rows: np.ndarray, d: int) -> None:
    """As `ParametricPrior.favoured`, into the last columns of `z`."""
    code, numbers, outputs, spans, region = model
    for k in range(len(z)):
        for j in range(d, z.shape[1]):
            z[k, j] = region[0, j - d]
    generators = enclose_code(code, numbers, outputs, z, spans, 0)[1]
    for k in range(len(z)):
        for span in range(spans.shape[2]):
            pull = 0.0
            for i in range(direction.shape[1]):
                pull += direction[rows[k], i] * generators[k, i, span]
            for j in range(d, z.shape[1]):
                z[k, j] += np.sign(pull) * spans[0, j, span]
        for j in range(d, z.shape[1]):
            z[k, j] = min(z[k, j], region[2, j - d]) if z[k, j] > region[1, j - d] else region[1, j - d]


@compiled(nogil=True, error_model="numpy")
def _in_terminal_set(start: tuple, z: np.ndarray) -> bool:
    centre, root, groups, _, reach = start
    for group in range(groups.shape[1]):
        square = 0.0
        for i in range(len(centre)):
            along = 0.0
            for j in range(len(centre) if groups[i, group] else 0):
                along += (z[j] - centre[j]) * root[j, i]
            square += along * along
        if not square <= reach * reach:
            return False
    return True


@compiled(nogil=True, error_model="numpy")
def _act(
    states: np.ndarray,
    start: tuple,
    network: tuple,
    limits: np.ndarray,
    actions: np.ndarray,
    learned: bool,
    z: np.ndarray,
) -> None:
    """π's action or the regulator's, into the columns after the state."""
    n, m, (parameters, sizes, linear) = states.shape[1], limits.shape[1], network
    features = np.empty((len(z) if learned else 0, n), np.float32)
    for k in range(len(features)):
        for j in range(n):
            features[k, j] = (z[k, j] - states[1, j]) / states[2, j]
    raw = forward(features, parameters, sizes)
    for k in range(len(z)):
        for a in range(m):
            command = raw[k, a] + linear[n, a] if learned else limits[2, a]
            for j in range(n):
                command += features[k, j] * linear[j, a] if learned else start[3][a, j] * (z[k, j] - start[0][j])
            if learned:
                command = (limits[0, a] + limits[1, a] + min(max(command, -1), 1) * (limits[1, a] - limits[0, a])) / 2
            z[k, n + a] = command if len(actions) else min(max(command, limits[0, a]), limits[1, a])
        best, least = 0, np.inf
        for row in range(len(actions)):
            gap = 0.0
            for a in range(m):
                gap += ((z[k, n + a] - actions[row, a]) / (limits[1, a] - limits[0, a])) ** 2
            best, least = (row, gap) if gap < least else (best, least)
        for a in range(m if len(actions) else 0):
            z[k, n + a] = actions[best, a]
