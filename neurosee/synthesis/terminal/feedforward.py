"""The action that holds each equilibrium of a family, as a short sum of simple terms."""

from dataclasses import replace
from itertools import combinations, product

import numpy as np

from neurosee.proof.terminal.family import Family, Role
from neurosee.synthesis.settings import FamilySettings
from neurosee.system.system import System

_NEWTON_STEPS = 4
_LINEAR, _SQUARE, _SINE, _COSINE = 1, 2, 3, 4  # among `family.TERMS`


def with_feedforward(system: System, family: Family, how: FamilySettings) -> Family:
    """Fitted on the nominal model, term by term. Any fit is valid: what it misses is an error of the closed loop."""
    family = replace(family, terms=family.terms[:0], weights=family.weights[:0])
    free = np.flatnonzero(family.role == Role.FREE).tolist()
    varied = [state for state in free if not system.is_invariant(family.directions[:, state], family.regulated)]
    moving = [*varied, *np.flatnonzero(family.role == Role.SIGNAL).tolist()]
    if not moving or not family.regulated.any() or system.backup is not None or system.actions is not None:
        return family
    anchors = np.tile(family.centre, (how.anchors, 1))
    anchors[:, moving] = np.random.default_rng(0).uniform(
        family.low[moving], family.high[moving], (how.anchors, len(moving))
    )
    wanted = (holding_actions(system, family, family.state(anchors)) - family.action) / system.action_range
    terms = _candidates(system.n, moving, varied)
    values = replace(family, terms=terms, weights=np.eye(len(terms))).feedforward(list((anchors - family.centre).T))
    columns = np.column_stack([each + np.zeros(how.anchors) for each in values])
    chosen, weights = _fewest(columns, wanted, how)
    weights = np.where(np.abs(weights) * np.abs(columns[:, chosen]).max(0)[:, None] > how.close / 10, weights, 0)
    return replace(family, terms=terms[chosen], weights=weights * system.action_range)


def holding_actions(system: System, family: Family, x: np.ndarray) -> np.ndarray:
    """Those that move the regulated states least, by Gauss-Newton steps. They may pass their limits."""
    u, x = np.tile(family.action, (len(x), 1)), system.wrap(x)
    weight, unit = family.regulated / family.scale, system.action_range * ~family.braking
    for _ in range(_NEWTON_STEPS):
        moved = np.nan_to_num((system.wrap(system.prior.nominal(x, u), x) - x) * weight, posinf=0, neginf=0)
        by_action = system.prior.jacobian(x, u, np.append(system.state_range, unit))[..., system.n :]
        slopes = np.nan_to_num(by_action * weight[:, None] * unit, posinf=0, neginf=0)
        u = u - (np.linalg.pinv(slopes, 1e-9) @ moved[..., None])[..., 0].clip(-1, 1) * unit
    return u


def _candidates(n: int, moving: list[int], varied: list[int]) -> np.ndarray:
    """Up to quadratic, and products of sines and cosines, in which gravity on any arm with hinges is exact."""
    rows: list[dict[int, int]] = [{}]
    rows += [{state: term} for term in (_LINEAR, _SQUARE) for state in moving]
    rows += [dict.fromkeys(pair, _LINEAR) for pair in combinations(moving, 2)]
    rows += [dict(zip(varied, terms, strict=True)) for terms in product((0, _SINE, _COSINE), repeat=len(varied))][1:]
    return np.array([[row.get(state, 0) for state in range(n)] for row in rows])


def _fewest(columns: np.ndarray, wanted: np.ndarray, how: FamilySettings) -> tuple[list[int], np.ndarray]:
    """Orthogonal matching pursuit: the columns that it takes, and their weights."""
    lengths, chosen, weights = np.linalg.norm(columns, axis=0) + 1e-300, list[int](), wanted[:0]
    left, open_columns = wanted, columns / lengths
    while np.abs(left).max() > how.close and len(chosen) < how.most_terms:
        sizes = np.linalg.norm(open_columns, axis=0)
        gains = np.where(sizes > 1e-3, np.linalg.norm(left.T @ open_columns, axis=0) / np.maximum(sizes, 1e-3), 0)
        if gains.max() < 0.1 * np.linalg.norm(left):
            break
        chosen.append(best := int(gains.argmax()))
        weights = np.linalg.lstsq(columns[:, chosen] / lengths[chosen], wanted)[0] / lengths[chosen, None]
        left, taken = wanted - columns[:, chosen] @ weights, open_columns[:, best] / sizes[best]
        open_columns = open_columns - np.outer(taken, taken @ open_columns)
    return chosen, weights
