"""Re-checks a tube's plan. It shares no code with the search, only the guard's data: read it on its own.

A set is a matrix: its first column is the centre, and the others are generators. Rounding is left to the margin that
the data hold in `lumped`.
"""

from itertools import pairwise, product

import casadi
import numpy as np

from neurosee.proof.checker_polynomial import polynomial_over
from neurosee.proof.checker_rules import by_chord, radius_of, run
from neurosee.proof.guard_data import GuardData, Witnesses
from neurosee.proof.terminal.family import Role
from neurosee.sets.tape import Tape

_SHARES = np.linspace(0, 1, 5)  # of a step, at which its path is cut. Any would be valid


@np.errstate(all="ignore")
def check_plan(
    guard_data: GuardData, plan: np.ndarray, start: np.ndarray | None = None, anchor: np.ndarray | None = None
) -> str | None:
    """None if the plant stays allowed and ends in the safe start, from the plan's first state; else the fault.

    With a sensor it begins in the set `start`, and its last row gives only a centre and that centre's readings. With a
    family of equilibria it ends at that of `anchor`. The scene is the one in `guard_data`.
    """
    if len(guard_data.limits.constraint) > 1 and _fault(_about(guard_data, plan), plan, start, anchor) is None:
        return None
    return _fault(guard_data, plan, start, anchor)


def _about(guard_data: GuardData, plan: np.ndarray) -> GuardData:
    """With a stricter constraint: to stay in a box about the plan, in place of the parts that are kept all over it."""
    limits, excursion, n = guard_data.limits, guard_data.terminal.family.excursion, len(guard_data.limits.low)
    read = np.array([any(part.reads(i) for part in limits.constraint) for i in range(n)])
    spare, fenced = 2 * (limits.vicinity + (excursion if len(excursion) else 0)), read & (limits.period == 0)
    low = np.where(fenced, plan[:, :n].min(0) - spare, limits.low)
    high = np.where(fenced, plan[:, :n].max(0) + spare, limits.high)
    box = np.column_stack([(low + high) / 2, np.diag((high - low) / 2)])
    near = [part for part in limits.constraint if not _at_most_zero(guard_data, part, box, limits.margin)]
    x = casadi.SX.sym("x", n)
    fence = [Tape.of(x, side) for i in np.flatnonzero(fenced).tolist() for side in (low[i] - x[i], x[i] - high[i])]
    return guard_data._replace(limits=limits._replace(constraint=(*near, *fence)))


def _fault(guard_data: GuardData, plan: np.ndarray, start: np.ndarray | None, anchor: np.ndarray | None) -> str | None:
    limits, dynamics, observes = guard_data.limits, guard_data.dynamics, len(guard_data.sensing.error) > 0
    n, m, q = len(limits.low), len(limits.action_low), dynamics.spans.shape[1]
    states = start if observes and start is not None else np.column_stack([plan[0, :n], np.zeros((n, q))])
    offsets = 0 * states  # from the plan's centre to what the feedback acts on: the observer's estimate, or the state
    for number, row in enumerate(plan[: len(plan) - observes]):
        if not _allowed(guard_data, states):
            return f"the set at step {number} may break a constraint"
        if not observes:
            offsets = _less(states, row[:n], limits.period)
        feedback = row[n + m : n + 2 * m, None] * guard_data.policies.gains[int(row[-1])] @ offsets
        actions = _less(feedback, -row[n : n + m], 0 * limits.action_low)
        if not _exist(guard_data, actions):
            return f"the action at step {number} may not exist"
        states = stepped(guard_data, pairs := np.vstack([states, actions]))
        if len(limits.bow) and not _path_allowed(guard_data, pairs, states, *_displacement(guard_data, pairs)):
            return f"the path from step {number} to the next may break a constraint"
        if observes:
            states, offsets = _observed(
                guard_data, states, np.vstack([offsets, feedback]), plan[number + 1, n + 2 * m : -1], int(row[-1])
            )
    if not _allowed(guard_data, states):
        return "the last set may break a constraint"
    states = np.vstack([states, _less(offsets, -plan[-1, :n], 0 * limits.period)]) if observes else states
    equilibrium = guard_data.terminal.centre
    if len(guard_data.terminal.family.role):
        assert anchor is not None
        if isinstance(found := _equilibrium_of(guard_data, states[:n], anchor), str):
            return found
        equilibrium = found
    return None if _in_terminal_set(guard_data, states, equilibrium) else "the last set may lie outside the safe start"


def _equilibrium_of(guard_data: GuardData, states: np.ndarray, anchor: np.ndarray) -> np.ndarray | str:
    """The equilibrium that these states are to stay about, or why they may not."""
    family, centre, half = guard_data.terminal.family, states[:, 0], radius_of(states)
    free, held, braked = (family.role == role for role in (Role.FREE, Role.HELD, Role.BRAKED))
    if not ((family.low <= anchor) & (anchor <= family.high))[free].all():
        return "its equilibrium is not one of the family"
    least, most = np.clip([centre - half, centre + half], guard_data.limits.stop_low, guard_data.limits.stop_high)
    if not ((family.low <= least) & (most <= family.high))[braked].all():
        return "the last set may not be at a standstill"
    outputs = np.array([row[0] for row, _ in run(family.program, np.where(free, anchor, centre)[:, None])])
    middle = outputs[-len(centre) :]
    around = (guard_data.limits.low + guard_data.limits.high) / 2
    middle = around + within_half_a_turn(middle - around, guard_data.limits.period)
    excursion = np.column_stack([middle, np.diag(np.where(held, half, family.excursion))])
    if not _keeps_constraint(guard_data, excursion):
        return "a state near its equilibrium may break a constraint"
    return outputs[: len(centre)]


def span_of(guard_data: GuardData) -> int:
    """The columns of a generator: its own, and then perhaps those of its product with each parameter's ξ."""
    return 1 + guard_data.dynamics.spans.shape[1] * bool(guard_data.policies.products)


def _of_parameters(guard_data: GuardData) -> np.ndarray:
    """The columns of the parameters' own generators."""
    return 1 + span_of(guard_data) * np.arange(guard_data.dynamics.spans.shape[1])


def spread(guard_data: GuardData, generators: np.ndarray) -> np.ndarray:
    return np.kron(generators, np.eye(1, span_of(guard_data)))


def _less(rows: np.ndarray, point: np.ndarray, period: np.ndarray) -> np.ndarray:
    return np.column_stack([within_half_a_turn(rows[:, 0] - point, period), rows[:, 1:]])


def _exist(guard_data: GuardData, actions: np.ndarray) -> bool:
    limits, centre = guard_data.limits, actions[:, 0]
    if len(limits.actions):
        return bool((limits.actions == centre).all(1).any() and not actions[:, 1:].any())
    room = 1e-9 * (limits.action_high - limits.action_low) - radius_of(actions)
    return bool((centre - room <= limits.action_high).all() and (centre + room >= limits.action_low).all())


def read(guard_data: GuardData, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sensor's readings of a set, in that set's generators, and their errors."""
    sensing, centre, half = guard_data.sensing, states[:, 0], radius_of(states)
    sides = [
        run(sensing.sensor, np.column_stack([centre + shift, np.diag(half)]))
        for shift in _shifts(guard_data, centre, half)
    ]
    rows, errors = (np.array([[form[part] for form in side] for side in sides]) for part in (0, 1))
    rows, errors = _joined(rows, errors, sensing.period)
    by_state = np.where(half > 0, rows[:, 1:] / half, 0)
    return np.column_stack([rows[:, 0], by_state @ states[:, 1:]]), errors + sensing.error


def _observed(
    guard_data: GuardData, states: np.ndarray, before: np.ndarray, planned: np.ndarray, which: int
) -> tuple[np.ndarray, np.ndarray]:
    """The states with room for their readings' errors, and the observer's offset once it has those readings.

    `before` are the offsets of its last estimate and of the action. `planned` are the readings that it expects.
    """
    sensing, (readings, errors) = guard_data.sensing, read(guard_data, states)
    readings = _less(np.hstack([readings, spread(guard_data, np.diag(errors))]), planned, sensing.period)
    reach = np.abs(readings).sum(1)
    readings[(sensing.period > 0) & ~(reach < sensing.period / 2)] = np.nan  # it might be taken for one a period away
    states, before = (np.pad(part, ((0, 0), (0, readings.shape[1] - part.shape[1]))) for part in (states, before))
    predicted = sensing.model @ before
    return states, predicted + guard_data.policies.corrections[which] @ (readings - sensing.sensing @ predicted)


def _joined(rows: np.ndarray, errors: np.ndarray, period: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One form for each output, that holds those from every side of a wrap-around."""
    rows[..., 0] = rows[0, :, 0] + within_half_a_turn(rows[..., 0] - rows[0, :, 0], period)
    return rows.mean(0), (errors + np.abs(rows - rows.mean(0)).sum(2)).max(0)


def within_half_a_turn(offset: np.ndarray, period: np.ndarray) -> np.ndarray:
    return np.where(period > 0, (offset + period / 2) % period - period / 2, offset)


def _shifts(guard_data: GuardData, centre: np.ndarray, half: np.ndarray) -> list[np.ndarray]:
    """Shifts of a set that, between them, bring each of its points within the angles' limits."""
    limits, n = guard_data.limits, len(guard_data.limits.low)
    under, over = centre[:n] - half[:n] < limits.low, centre[:n] + half[:n] > limits.high
    turns = [
        {0, period * below, -period * above} for period, below, above in zip(limits.period, under, over, strict=True)
    ]
    return [np.pad(shift, (0, len(centre) - n)) for shift in product(*turns)]


def _at_most_zero(guard_data: GuardData, program: Tape, states: np.ndarray, noise: np.ndarray) -> bool:
    """On its box by intervals, or else on the set itself, or on its box by generators."""
    centre, half, scene = states[:, 0], radius_of(states) + noise, guard_data.limits.scene

    def holds(generators: np.ndarray, errors: np.ndarray | None = None) -> bool:
        generators = np.pad(generators, ((0, len(scene)), (0, 0)))
        return all(
            row[0] + radius_of(row) + error <= 0
            for shift in _shifts(guard_data, centre, half)
            for row, error in run(program, np.column_stack([np.append(centre + shift, scene), generators]), 0, errors)
        )

    return holds(states[:, :0], half) or holds(np.hstack([states[:, 1:], np.diag(noise)])) or holds(np.diag(half))


def _keeps_constraint(guard_data: GuardData, states: np.ndarray) -> bool:
    limits = guard_data.limits
    return all(_at_most_zero(guard_data, part, states, limits.margin) for part in limits.constraint)


def _allowed(guard_data: GuardData, states: np.ndarray) -> bool:
    return _within_limits(guard_data, states[:, 0], radius_of(states)) and _keeps_constraint(guard_data, states)


def _within_limits(guard_data: GuardData, centre: np.ndarray, half: np.ndarray) -> bool:
    limits, half = guard_data.limits, half + guard_data.limits.margin
    above = (centre - half >= limits.covered_low) | (limits.stop_low == limits.covered_low)
    below = (centre + half <= limits.covered_high) | (limits.stop_high == limits.covered_high)
    return bool(np.where(limits.period > 0, half < limits.period / 2, above & below).all())


def _path_allowed(
    guard_data: GuardData, pairs: np.ndarray, after: np.ndarray, moved: np.ndarray, control: np.ndarray
) -> bool:
    """In continuous time, between two sets. `moved` is the middle and the half-width of the displacement.

    At the share s of the step, each of the user's states is off the chord by 4 s (1 - s) (lean ± bow), unless it
    saturates. It is within the overshoot of the interval between its ends. An added state has only its new value's
    overshoot. The parabola is a weighted mean of its ends and its control point, which has the half-width `control`.
    """
    limits, own, size = guard_data.limits, guard_data.limits.lean.shape[1], np.abs(moved).sum(0)
    before = pairs[: len(after)]
    bow, overshoot = (matrix @ np.append(size[:own], 1) for matrix in (limits.bow, limits.overshoot))
    sides, added = np.array([[-1], [1]]), np.arange(len(size)) >= own
    bow, leaning = bow + sides * (limits.lean @ moved[0, :own]), np.abs(limits.lean) @ moved[1, :own]
    by_control = (control - (radius_of(before) + radius_of(after)) / 2) / 2
    bow, outermost = np.maximum(bow + leaning, 0), np.maximum(bow + np.fmin(leaning, by_control), 0)
    arrival = np.where(limits.period > 0, before[:, 0] + moved[0], after[:, 0])
    first, last = sides * before[:, 0] + radius_of(before), sides * arrival + radius_of(after)  # how far each reaches
    on_chord = ~added & (last < sides * [limits.stop_low, limits.stop_high]).all(0)

    def turned(centre: np.ndarray) -> np.ndarray:
        around = (limits.low + limits.high) / 2
        return around + within_half_a_turn(centre - around, limits.period)

    def reach(begin: float, end: float, bows: np.ndarray = outermost) -> np.ndarray:
        peak = np.clip(0.5 + (last - first) / (8 * bows + 1e-300), begin, end)
        by_bow = np.where(on_chord, first + peak * (last - first) + 4 * peak * (1 - peak) * bows, np.inf)
        return np.minimum(by_bow, np.maximum(first, last) + overshoot)

    def box(begin: float, end: float) -> np.ndarray:
        low, high = np.clip(sides * reach(begin, end), limits.stop_low, limits.stop_high)
        return np.column_stack([turned((low + high) / 2), np.diag((high - low) / 2)])

    def keeps(part: Tape, begin: float, end: float) -> bool:
        """On the box, or else on the new set, taken back along the displacement."""
        widest = np.clip(0.5, begin, end)
        off_chord = np.where(on_chord, (1 - begin) * moved[1] + 4 * widest * (1 - widest) * bow.max(0), np.inf)
        back, error = moved[0] * (off_chord < size + overshoot), np.minimum(off_chord, size + overshoot)
        centre = turned(after[:, 0] - (1 - (begin + end) / 2) * back)
        chord = np.column_stack([centre, after[:, 1:], (end - begin) / 2 * back])
        ways = (box(begin, end), limits.margin), (chord, limits.margin + error)
        return any(_at_most_zero(guard_data, part, *way) for way in ways)

    tightest = np.fmin(outermost, _local_bows(guard_data, pairs, sides * reach(0, 1), moved, bow.max(0)))
    low, high = sides * np.where(added, last + (sides > 0) * overshoot, reach(0, 1, tightest))
    half = (high - low) / 2 - 1e-12 * (limits.high - limits.low)  # a plan may begin on a wall
    return _within_limits(guard_data, (low + high) / 2, np.where(limits.period > 0, 0, half)) and all(
        _at_most_zero(guard_data, part, box(0, 1), limits.margin)
        or all(keeps(part, *shares) for shares in pairwise(_SHARES))
        for part in limits.constraint
    )


def _local_bows(
    guard_data: GuardData, pairs: np.ndarray, ends: np.ndarray, moved: np.ndarray, bows: np.ndarray
) -> np.ndarray:
    """Downward and upward, from the rates' slopes between the `ends` of a path that is known to keep these `bows`."""
    limits, (n, own), found = guard_data.limits, guard_data.limits.lean.shape, np.full(ends.shape, np.inf)
    centre, half = pairs[:, 0].copy(), radius_of(pairs) + np.pad(limits.margin, (0, len(pairs) - n))
    if not len(limits.rates.outputs) or len(_shifts(guard_data, centre, half)) > 1:
        return found
    centre[:own], half[:own] = ends.mean(0)[:own], (np.diff(ends, axis=0)[0] / 2 + limits.margin)[:own]
    constants = max(limits.rates.inputs - len(pairs), 0)
    box = np.column_stack([np.pad(centre, (0, constants)), np.diag(np.append(half, np.ones(constants)))])
    for i, (row, error) in enumerate(run(limits.rates, box)):
        slopes = np.where(half[:own] > 0, row[1 : 1 + own] / half[:own], 0)
        spread = np.abs(slopes) @ ((moved[1] + 2 * limits.noise) / 8 + bows / 3)[:own] + error / 2 + limits.bow[i, -1]
        found[:, i] = np.maximum(spread + np.array([1, -1]) * (slopes @ moved[0, :own]) / 8, 0)
    return found


def _in_terminal_set(guard_data: GuardData, states: np.ndarray, equilibrium: np.ndarray) -> bool:
    terminal = guard_data.terminal
    if len(terminal.start.outputs):
        return _at_most_zero(guard_data, terminal.start, states, np.zeros(len(states)))
    copies = len(states) // len(terminal.centre)
    offsets = _less(states, np.tile(equilibrium, copies), np.tile(guard_data.limits.period, copies))
    if len(terminal.shift):
        offsets[:, 0] -= terminal.shift[:, 0]
        offsets[:, _of_parameters(guard_data)] -= terminal.shift[:, 1:]
    if len(terminal.slabs) and not (np.abs(terminal.slabs @ offsets).sum(1) <= 1).all():
        return False
    terms = terminal.root.T @ offsets
    for part in (terms[terminal.group == group] for group in set(terminal.group.tolist())):
        lengths = np.linalg.norm(part, axis=0) + 1e-300
        by_lengths = lengths.sum() * np.linalg.norm(part / np.sqrt(lengths), 2) ** 2
        if not min(by_lengths, (np.abs(part).sum(1) ** 2).sum()) <= 1:
            return False
    return True


def _before_stops(guard_data: GuardData, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Rows and errors as `_image` gives them; its spans; and the pairs' generators along each side of its box."""
    limits, d, q = guard_data.limits, len(pairs), guard_data.dynamics.spans.shape[1]
    n, centre, half = len(limits.low), pairs[:, 0], radius_of(pairs)
    # The box that holds the pairs may be in any coordinates. These are the ones that the plan was made in.
    turn, along, others, own = np.eye(d), np.zeros((d, q)), pairs.copy(), _of_parameters(guard_data)
    if len(guard_data.sensing.model):
        turn[:n, n:] = guard_data.sensing.model[:, n:] / 2
        along, others[:, own] = pairs[:, own], 0  # the parameters' generators stay out of the box
    sides = radius_of(turned := turn @ others)
    per_side = np.where(sides[:, None] > 0, turned[:, 1:] / sides[:, None], 0)
    spans = np.hstack([(2 * np.eye(d) - turn) * sides, along])
    images = (_image(guard_data, centre + shift, half, spans) for shift in _shifts(guard_data, centre, half))
    rows, errors = map(np.array, zip(*images, strict=True))
    return *_joined(rows, errors, limits.period), spans, per_side


def _displacement(guard_data: GuardData, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its middle and its half-width, before any stop; and the half-width of (before + after) / 2 + 2 lean times it."""
    limits, (rows, errors, spans, per_side) = guard_data.limits, _before_stops(guard_data, pairs)
    before, errors, (n, d) = np.zeros(rows.shape), errors + limits.noise, (len(rows), len(pairs))
    before[:, : 1 + spans.shape[1]] = np.column_stack([pairs[:, 0], spans])[:n]
    moved, weights = rows - before, np.eye(n) / 2 + 2 * np.pad(limits.lean, ((0, 0), (0, n - limits.lean.shape[1])))
    by_sides, others = np.split((before + weights @ moved)[:, 1:], [d], 1)
    control = np.abs(by_sides @ per_side).sum(1) + np.abs(others).sum(1)
    control += (np.abs(weights - np.eye(n) / 2) + np.eye(n) / 2) @ errors
    return np.array([moved[:, 0], radius_of(moved) + errors]), control


def stepped(guard_data: GuardData, pairs: np.ndarray) -> np.ndarray:
    """The next states, in the generators of the pairs and then in new ones."""
    limits, (d, width), q = guard_data.limits, pairs.shape, guard_data.dynamics.spans.shape[1]
    n, span, own = len(limits.low), span_of(guard_data), _of_parameters(guard_data)
    mean, errors, _, per_side = _before_stops(guard_data, pairs)
    result, fresh = np.zeros((n, width)), np.zeros((n, n + mean.shape[1] - 1 - (d + q) * span))
    for i, form in enumerate(zip(mean, errors, strict=True)):
        if np.isfinite([limits.stop_low[i], limits.stop_high[i]]).any():
            stops = limits.stop_low[i], limits.stop_high[i]
            form = by_chord(form, lambda x, stops=stops: np.clip(x, *stops), lambda slope, stops=stops: stops)
        by_side, by_parameter, products, fresh[i, n:] = np.split(form[0][1:], [d, d + q, (d + q) * span])
        result[i, 0], result[i, 1:], fresh[i, i] = form[0][0], by_side @ per_side, form[1] + limits.noise[i]
        result[i, own] += by_parameter
        for k, weights in enumerate(products.reshape(d + q, span - 1).T):
            with_others = (weights[:d] @ per_side).reshape(-1, span)
            result[i, 2 + k :: span] += with_others[:, 0]
            fresh[i, i] += np.abs(with_others[:, 1:]).sum()
            for j in range(q):  # ξ_j ξ_k has one column, whichever comes first
                result[i, own[min(j, k)] + 1 + max(j, k)] += weights[d + j]
    middle = (limits.low + limits.high) / 2
    result[:, 0] = np.where(
        limits.period > 0, middle + within_half_a_turn(result[:, 0] - middle, limits.period), result[:, 0]
    )
    return np.hstack([result, spread(guard_data, fresh)])


def _image(
    guard_data: GuardData, centre: np.ndarray, half: np.ndarray, spans: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of pairs within `half` of the centre and in the set of `spans`, before the stops.

    The last spans are the parameters'. The results are rows, and their errors. A row's generators are those of the
    spans, perhaps the products of each with each parameter's, those of the model's unknowns, and those of the channels.
    """
    limits, dynamics, channels = guard_data.limits, guard_data.dynamics, guard_data.dynamics.channels
    n, (d, size), kept = len(limits.low), spans.shape, span_of(guard_data) - 1
    box = np.column_stack([centre, spans])
    parameters = np.column_stack([dynamics.parameters, np.zeros((len(dynamics.spans), d)), dynamics.spans])
    count = dynamics.unknowns
    inputs = np.pad(np.vstack([box, parameters]), ((0, count), (0, size * kept + count)))
    inputs[len(inputs) - count :, inputs.shape[1] - count :] = np.eye(count)
    rows, errors = np.zeros((n + len(channels.axes), inputs.shape[1])), np.zeros(n + len(channels.axes))
    for i, form in enumerate(run(dynamics.model, inputs, kept, unknowns=count)):
        rows[i], errors[i] = form
    for i, (row, error) in enumerate(polynomial_over(dynamics.polynomial, centre, half, spans, kept)):
        rows[i], errors[i] = rows[i] + np.pad(row, (0, rows.shape[1] - len(row))), errors[i] + error
    if len(channels.shares):
        reach = np.abs(centre - channels.equilibrium) + half
        lengths = np.diff(np.minimum(channels.shares, (reach / channels.room).max() + 1e-300), prepend=0)
        errors[n:] += np.average(channels.slopes, 0, lengths) @ reach
    rows = np.hstack([rows[:n] + channels.axes.T @ rows[n:], channels.axes.T * errors[n:]])
    low, high = np.full(n, -np.inf), np.full(n, np.inf)
    nearest = np.append(np.clip(centre[:n], limits.low, limits.high), centre[n:])[:, None]
    for k, (row, error) in enumerate(run(dynamics.offsets, nearest if dynamics.lipschitz else box)):
        (low if k < n else high)[k % n] = row[0] + (radius_of(row) + error) * (-1 if k < n else 1)
    for i, weights in enumerate(dynamics.weights):
        seen = _witnesses(dynamics.witnesses, i, centre)
        ends, distance = (
            dynamics.witnesses.ends[seen, i],
            np.linalg.norm((dynamics.witnesses.pairs[seen] - centre) * weights, axis=1),
        )
        least, most = sorted(
            [(ends[:, 0] - distance).max(initial=low[i]), (ends[:, 1] + distance).min(initial=high[i])]
        )
        rows[i, 0] += (least + most) / 2
        errors[i] += (most - least) / 2 + np.linalg.norm(weights * half) + dynamics.lumped[i]
    return rows, errors[:n]


def _witnesses(trees: Witnesses, output: int, pair: np.ndarray) -> np.ndarray:
    """Any would be valid. These are the ones that the plan was made with."""
    own, place = slice(*trees.first[output : output + 2]), 1
    while place < len(trees.rows[own]):
        place = 2 * place + int(pair[trees.axis[own][place - 1]] > trees.split[own][place - 1])
    return trees.rows[own][place - len(trees.rows[own]) :][:1].ravel()
