"""A table is one operation, and every bound on it holds."""

import numpy as np
import pytest

import neurosee
from neurosee.proof.checker_rules import run
from neurosee.sets.slopes import Mode, variation
from neurosee.storage.traces import Likeness, compared, saved_traces
from neurosee.system.batched import Batched
from neurosee.system.function import Function


def drawn(seed):
    """Two tables of one operand, with uneven points and rough values at any scale; and ranges, some between points."""
    rng = np.random.default_rng(seed)
    points = np.cumsum(rng.exponential(size=int(rng.integers(9, 400))) ** 3 + 1e-6)
    points = points / points[-1] * 2 - 1
    values = 10.0 ** rng.integers(-6, 9) * rng.standard_normal((2, len(points))).cumsum(1)
    function = Function.of(
        Batched(lambda x: np.hstack([np.interp(x, points, each) for each in values])), rng.uniform(-2, 2, (64, 1))
    )
    low = np.append(rng.uniform(-1.5, 1.5, 100), rng.choice(points, 100))
    high = np.where(
        rng.random(200) < 0.3, np.maximum(low, rng.choice(points, 200)), low + 10 ** rng.uniform(-9, 0, 200)
    )
    return function, points, low, high


@pytest.mark.parametrize("seed", range(8))
def test_every_bound_holds_at_every_point_of_a_range(seed):
    function, points, low, high = drawn(seed)
    assert len(function.tape.code) == 3 and len(function.tape.tables) == 2
    middle, half = (low + high) / 2, (high - low) / 2
    image, slope = (
        function.enclose(middle[:, None], half[:, None, None]),
        function.slope(low.min(keepdims=True), high.max(keepdims=True)),
    )
    varied = [variation(function.tape, low[:, None], high[:, None], 1, mode) for mode in Mode]
    for row in range(len(low)):
        x = np.unique([low[row], high[row], middle[row], *points[(low[row] < points) & (points < high[row])]])
        values, offsets = function.plain(x[:, None]), ((x - middle[row]) / (half[row] or 1))[:, None]
        rounding = 1e-15 * np.abs(values).max() + 4e-16 * slope[:, 0]  # of np.interp, and of these ends
        assert (
            np.abs(values - image.centre[row] - offsets * image.generators[row, :, 0]) <= image.error[row] + rounding
        ).all()
        for (form, error), column, spare in zip(
            run(function.tape, np.array([[middle[row], half[row]]])), values.T, rounding, strict=True
        ):
            assert np.abs(column - form[0] - offsets[:, 0] * form[1]).max() <= error + 8 * spare
        change, apart = np.diff(values, axis=0), np.diff(x)[:, None]
        for found in varied:
            assert ((found.low[row] <= values) & (values <= found.high[row])).all()
            loose = found.jump[row] + 2 * rounding
            assert (change <= found.most[row, :, 0] * apart + loose).all()
            assert (change >= found.least[row, :, 0] * apart - loose).all()
        assert (np.abs(change) <= slope[:, 0] * apart + 2 * rounding).all()


def with_floor(heights):
    points = np.linspace(-1, 1, len(heights))
    return neurosee.Problem(
        state_limits=[(-1, 1), (-1, 1)],
        action_limits=[(-1, 1)] * 2,
        prior=neurosee.ParametricPrior(lambda x, u, gain: x + gain * u, {"gain": (0.09, 0.11)}, 1e-4),
        constraint=lambda x: np.interp(x[:, 0], points, heights) - x[:, 1],
    )


def test_a_run_notices_one_changed_row_of_a_table():
    heights = np.sin(np.arange(5000) / 500) / 10 - 0.5
    saved, changed = saved_traces(with_floor(heights)), heights + 0.01 * (np.arange(5000) == 1234)
    assert compared(with_floor(heights), saved)["constraint"] is Likeness.SAME
    assert compared(with_floor(changed), saved)["constraint"] is Likeness.CHANGED
