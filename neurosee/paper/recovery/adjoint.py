"""How each of π's actions along its paths bears on a soft count of the paths that stay inside."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from neurosee.base.arrays import slopes
from neurosee.paper.bellman import BellmanOperator
from neurosee.paper.recovery.paths import HOPELESS, Controller, Moment, follow
from neurosee.system.prior import Pullback
from neurosee.system.safe_start import depth_of

_SOFTNESS = 0.3  # of the count, in margins
_PEAK = 0.05  # of the maximum along a path
_RECOVERY_COST = 0.001  # the cost of a stride, for each doubling of the distance from the safe start
_OBSERVED_RECOVERY_COST = 0.004  # with a sensor, a tube widens with every step
_TELLING = 1e-3  # a step with less weight is not tight
TIMED = 4  # one path in so many has the recovery cost
_STEEPEST = 30.0  # no path's gradient counts for more: on an unstable system a few would drown the rest


@dataclass(frozen=True)
class Trail:
    """Every state on a batch of paths, step after step, in the networks' units."""

    loss: float  # the soft share of the paths that leave
    normal: np.ndarray
    rows: list[np.ndarray]  # the paths that are under way at each step
    direct: np.ndarray  # the loss's gradient by each state, with the later ones held
    pullback: Pullback  # through the model


def trail(
    bellman: BellmanOperator, controller: Controller, x: np.ndarray, u: np.ndarray, direction: np.ndarray
) -> Trail:
    """The first few paths stand for all in the cost of a slow recovery. Any other is cut after its last tight step."""
    system, geometry, moments = bellman.system, bellman.geometry, list[Moment]()
    paths = follow(bellman, controller, x, u, direction, HOPELESS, moments)
    rows, states, margin = (np.concatenate([getattr(moment, name) for moment in moments]) for name in vars(moments[0]))
    times = np.repeat(np.arange(len(moments)), [len(moment.rows) for moment in moments])

    weight = np.exp((margin - paths.worst[rows]) / _PEAK)
    inside = expit(-paths.worst / _SOFTNESS)
    weight *= (inside * (1 - inside) / _SOFTNESS / np.bincount(rows, weight))[rows]
    telling, timed = weight > _TELLING, rows < len(x) // TIMED
    np.maximum.at(last := np.zeros(len(x), int), rows, times * (telling | timed))
    rows, states, times, weight, telling, timed = (
        part[times <= last[rows]] for part in (rows, states, times, weight, telling, timed)
    )
    states = np.clip(
        np.nan_to_num(states), system.state_low - geometry.state_half, system.state_high + geometry.state_half
    )
    direct, step = np.zeros_like(states), 0.002 * system.state_range
    if telling.any():
        direct[telling] = weight[telling, None] * slopes(geometry.constraint, states[telling], step)[:, 0]

    def distance(x: np.ndarray) -> np.ndarray:
        return np.log2(2 + np.maximum(depth_of(system, system.wrap(x)) / geometry.scales.start_depth, -1))

    cost = (_RECOVERY_COST if system.sensor is None else _OBSERVED_RECOVERY_COST) / (bellman.config.stride or 1)
    direct[timed] += TIMED * cost * inside[rows[timed], None] * slopes(distance, states[timed], 5 * step)[:, 0]
    units = np.append(geometry.state_half, geometry.action_half)
    with np.errstate(all="ignore"):
        physical = system.prior.pullback(states, controller(states), 1e-5 * units)

    def pullback(now: slice, weights: np.ndarray) -> np.ndarray:
        return physical(now, weights / geometry.state_half) * units

    direct = np.nan_to_num(direct * geometry.state_half, posinf=0, neginf=0)
    by_step = np.split(rows, 1 + np.flatnonzero(np.diff(times)))
    return Trail(1 - inside.mean(), geometry.normal(states), by_step, direct, pullback)


@np.errstate(all="ignore")
def action_gradients(trail: Trail, feedback: np.ndarray) -> np.ndarray:
    """The loss's gradient by each action, by the adjoint recursion. `feedback` is π's Jacobian at each state."""
    (end, _, n), gradients = feedback.shape, []
    costate = np.zeros((len(trail.rows[0]), n))
    for rows in reversed(trail.rows):
        now = slice(end - len(rows), end)
        pulled = trail.pullback(now, costate[rows])
        gradients.append(pulled[:, n:])
        back = trail.direct[now] + pulled[:, :n] + (pulled[:, None, n:] @ feedback[now])[:, 0]
        costate[rows] = back / np.maximum(np.abs(back).max(1, keepdims=True) / _STEEPEST, 1)
        end = now.start
    return np.concatenate(gradients[::-1])
