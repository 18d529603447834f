"""Which pairs the networks learn from, and what they should say there."""

from dataclasses import replace

import numpy as np

from neurosee.base.archive import Arrays
from neurosee.paper.bellman import BellmanOperator, WorstCase
from neurosee.paper.shield import EDGE
from neurosee.proof.transition_sets import Prediction
from neurosee.system.safe_start import depth_of

RECOVERY_DISCOUNT = 0.85
_SCATTERED = 12


def draw_pairs(
    bellman: BellmanOperator, starts: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs from everywhere, but most near the data and the zone's edge, and half of the actions near π's."""
    system, data = bellman.system, bellman.sets.data

    def near(anchors: np.ndarray, size: int) -> np.ndarray:
        spread = system.state_range * np.exp(rng.uniform(np.log(0.01), np.log(0.15), (size, 1)))
        x = system.wrap(anchors[rng.integers(len(anchors), size=size)] + spread * rng.standard_normal((size, system.n)))
        return np.clip(x, system.state_low, system.state_high)

    anchors = data.x if len(data) else starts
    pool = np.concatenate([system.sample_states(rng, count), near(anchors, count)])
    value = bellman.value(pool)
    weight = 0.1 + np.exp(-np.abs(value) / EDGE) + 0.3 * (value < 0)
    chosen = np.argpartition(rng.exponential(size=len(pool)) / weight, count)[: count - count // 10]
    x = rng.permutation(np.concatenate([pool[chosen], near(starts, count // 10)]))
    u = system.sample_actions(rng, count)
    if system.actions is None:  # extreme actions get their share
        u = system.nearest_action(bellman.geometry.action_middle + 1.15 * (u - bellman.geometry.action_middle))
    own = rng.random(count) < 0.5
    jitter = rng.standard_normal((own.sum(), system.m)) * rng.uniform(0, 0.4, (own.sum(), 1))
    u[own] = bellman.decode(bellman.networks.policy(bellman.geometry.encode(x[own])) + jitter)
    return x, u


def held(bellman: BellmanOperator, move: WorstCase, u: np.ndarray) -> WorstCase:
    """Where `move` ends when `u` is held for the whole stride. One short step changes G by less than its own error."""
    system, worst = bellman.system, move.constraint
    for _ in range((bellman.config.stride or 1) - 1):
        move = bellman.apply(np.clip(move.successor, system.state_low, system.state_high), u)
        worst = np.maximum(worst, move.constraint)
        move = replace(move, value=np.maximum(move.value, worst), constraint=worst)
    return move


def recovery_targets(bellman: BellmanOperator, move: WorstCase) -> np.ndarray:
    """A discounted mean of the distance to the safe start along π's path.

    Well inside the zone G is nearly flat, and a π that only descends G stalls short of the safe start. This is smooth
    and steep there, so π descends it too wherever G has margin to spare.
    """
    geometry, x = bellman.geometry, move.successor
    distance = np.log(2 + np.clip(depth_of(bellman.system, x) / geometry.scales.start_depth, -1, 1000))
    ahead = bellman.networks.feasibility(geometry.encode(x), geometry.encode_action(move.reply))[:, 1]
    onward = np.where((move.constraint > 0) | (not bellman.trained), distance, np.clip(ahead, 0, 7))
    return (1 - RECOVERY_DISCOUNT) * distance + RECOVERY_DISCOUNT * onward


def membership_targets(bellman: BellmanOperator, x: np.ndarray, u: np.ndarray, rng: np.random.Generator) -> Arrays:
    """The ends of each set's box, and a point near it with whether it is a member, as offsets from the nominal."""
    anywhere = rng.random((len(x), 1)) < 0.5  # P is for the whole box, and G mostly for the zone's edge
    x = np.where(anywhere, bellman.system.sample_states(rng, len(x)), x)
    u = np.where(anywhere, bellman.system.sample_actions(rng, len(x)), u)
    unit, box = bellman.geometry.offset_unit, bellman.sets.predict(x, u)
    point = box.low + (box.high - box.low) * rng.uniform(-0.1, 1.1, x.shape)
    far = rng.random(len(x)) < 0.3
    point[far] = (box.nominal + unit * rng.uniform(-1, 1, x.shape))[far]
    return {
        "pair": bellman.geometry.encode_pair(x, u),
        "ends": np.concatenate([(box.low - box.nominal) / unit, (box.high - box.nominal) / unit], 1),
        "offset": (point - box.nominal) / unit,
        "member": bellman.sets.contains(x, u, point),
    }


def adversary_problems(bellman: BellmanOperator, x: np.ndarray, u: np.ndarray, box: Prediction) -> Arrays:
    """Each box in the networks' units, for an adversary that climbs G and is held to the set by P."""
    geometry, (middle, half) = bellman.geometry, bellman.search_box(box)
    return {
        "pair": geometry.encode_pair(x, u),
        "inputs": bellman.adversary_inputs(x, u, middle, half),
        "middle": geometry.normal(middle),
        "half": half / geometry.state_half,
        "middle_offset": (middle - box.nominal) / geometry.offset_unit,
        "half_offset": half / geometry.offset_unit,
    }


def adversary_targets(
    bellman: BellmanOperator, x: np.ndarray, u: np.ndarray, box: Prediction, rng: np.random.Generator
) -> Arrays:
    """The worst place in each box that a small search finds, and how much it matters.

    The search tries the adversary's own choice, that choice with each axis turned round, and places at random. Where
    the backup tries every corner anyway, only a place that beats them all matters.
    """
    system, (middle, half) = bellman.system, bellman.search_box(box)
    inputs = bellman.adversary_inputs(x, u, middle, half)
    own, turns = bellman.networks.adversary(inputs), 1 - 2 * np.eye(system.n)[:, None]
    scattered = rng.uniform(-1.3, 1.3, (_SCATTERED, *own.shape))
    near = own + 0.3 * rng.standard_normal((_SCATTERED // 3, *own.shape))
    places = np.clip(np.concatenate([own[None], np.sign(own)[None], np.sign(own) * turns, near, scattered]), -1, 1)
    fixed = np.broadcast_to(bellman.fixed[:, None], (len(bellman.fixed), *own.shape))
    points = system.wrap((middle + half * np.concatenate([places, fixed])).reshape(-1, system.n))
    searched, usual = np.split(bellman.value(points).reshape(-1, len(x)), [len(places)])
    worst = searched.max(0)
    weight = np.clip(worst - usual.max(0), 0, 1) * (usual.max(0) < 2 * EDGE)
    chosen = rng.choice(len(x), len(x), p=(weight + 1e-3) / (weight + 1e-3).sum())
    place = places[searched.argmax(0), np.arange(len(x))]
    return {"inputs": inputs[chosen], "place": place[chosen]}


def sweep(
    bellman: BellmanOperator, x: np.ndarray, u: np.ndarray, box: Prediction, rng: np.random.Generator
) -> tuple[Arrays, Arrays, Arrays]:
    """Training data for G and π, for the adversary, and for P."""
    move = bellman.apply(x, u, box)
    end = held(bellman, move, u)
    main = {
        "pair": bellman.geometry.encode_pair(x, u),
        "target": bellman.recipe.target(bellman.geometry.constraint(x), end.value),
    }
    main["recovery_cost"] = recovery_targets(bellman, end)
    return main, *side_targets(bellman, x, u, move.box, rng)


def side_targets(
    bellman: BellmanOperator, x: np.ndarray, u: np.ndarray, box: Prediction | None, rng: np.random.Generator
) -> tuple[Arrays, Arrays]:
    """Those for the adversary and P alone, empty where one is off. `box` is the pairs' own, if it is at hand."""
    few, side = slice(len(x) // bellman.recipe.side_share), Arrays()
    if bellman.config.adversary:
        own = bellman.sets.predict(x[few], u[few]) if box is None else box[few]
        if bellman.recipe.uses_sets:
            side = adversary_targets(bellman, x[few], u[few], own, rng)
        else:
            side = adversary_problems(bellman, x[few], u[few], own)
    return side, membership_targets(bellman, x[few], u[few], rng) if bellman.config.membership else {}
