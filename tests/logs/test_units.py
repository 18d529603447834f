"""A column's unit and the problem's agree, are converted, or are refused."""

import numpy as np
import pytest

from neurosee import InputError, ParametricPrior, Problem, Sensor
from neurosee.errors import DataWarning
from neurosee.logs.conversion import Units
from neurosee.logs.layout import Layout
from neurosee.logs.reader import read_log

VALUES = 0.5 + 0.01 * np.arange(30)


def slider(name="x0", limits=(-1000, 1000), **more):
    prior = ParametricPrior(lambda x, u, gain: x + gain * u, {"gain": (0, 1)}, 1e-3)
    return Problem(state_limits=[limits], action_limits=[(-1, 1)], prior=prior, state_names=[name], **more)


@pytest.fixture
def steps(tmp_path):
    def steps(column, units, values=VALUES, action="u", role="state", **more):
        rows = np.column_stack([values, np.full(len(values), 0.5)])
        np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header=f"{column},{action}", comments="")
        layout = Layout(**{role: ["1"]}, action=["2"], interval=1, **more)
        return read_log(tmp_path / "log.csv", layout, units).transitions

    return steps


@pytest.mark.parametrize(
    ("column", "state", "factor", "offset"),
    [
        ("x [mm]", "x [m]", 1e-3, 0),
        ("x (m)", "x [cm]", 100, 0),
        ("x_mm", "x [m]", 1e-3, 0),
        ("x[0] (in)", "x [mm]", 25.4, 0),
        ("tilt [deg]", "tilt [rad]", np.pi / 180, 0),
        ("tilt [rad]", "tilt [°]", 180 / np.pi, 0),
        ("tiltDeg", "tilt_rad", np.pi / 180, 0),
        ("tilt_deg[0]", "tilt [rad]", np.pi / 180, 0),
        ("tilt_deg_1", "tilt [rad]", np.pi / 180, 0),
        ("tiltDegRaw", "tilt [rad]", np.pi / 180, 0),
        ("tilt [deg] raw", "tilt [rad]", np.pi / 180, 0),
        ("tilt <deg>", "tilt [rad]", np.pi / 180, 0),
        ("x [mm] (filtered)", "x [m]", 1e-3, 0),
        ("rate_degps", "rate [rad/s]", np.pi / 180, 0),
        ("rateDegPerSec", "rate [rad/s]", np.pi / 180, 0),
        ("speedMmPerS", "speed [m/s]", 1e-3, 0),
        ("posMm", "x [m]", 1e-3, 0),
        ("rate [°/s]", "rate [rad/s]", np.pi / 180, 0),
        ("rate_deg_s", "rate [rad/s]", np.pi / 180, 0),
        ("rate [Deg/Sec]", "rate [rad s-1]", np.pi / 180, 0),
        ("speed [RPM]", "speed [rad/s]", np.pi / 30, 0),
        ("speed [rev/min]", "speed [rpm]", 1, 0),
        ("v [km/h]", "v [m/s]", 1 / 3.6, 0),
        ("a [mm/s2]", "a [m/s²]", 1e-3, 0),
        ("T [K]", "T [°C]", 1, -273.15),
        ("T [degF]", "T [C]", 5 / 9, -160 / 9),
        ("level [%]", "level [-]", 0.01, 0),
        ("torque [mNm]", "torque [N m]", 1e-3, 0),
        ("force [N]", "force [100 N]", 0.01, 0),
        ("load [weights]", "load [Weights]", 1, 0),
        ("q[1]", "q [m]", 1, 0),
        ("x_m", "x [m]", 1, 0),
        ("x_m", "x [rad]", 1, 0),
        ("x [m]", "x", 1, 0),
        ("T [°C]", "T", 1, 0),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_column_is_read_in_the_unit_of_its_state(steps, column, state, factor, offset):
    assert np.allclose(steps(column, Units(slider(state))).x[:, 0], factor * VALUES[:-1] + offset)


@pytest.mark.parametrize(
    ("column", "state", "cause"),
    [
        ("x [V]", "x [m]", "in V, and .* in m,"),
        ("x [ticks]", "x [m]", "in ticks, and .* in m,"),
        ("x [9^9^9]", "x [m]", "cannot be converted"),
        ("x [m/]", "x [m]", "cannot be converted"),
        ("w [Hz]", "w [rad/s]", "in Hz, and .* in rad/s,"),
        ("tilt [%]", "tilt [rad]", "cannot be converted"),
        ("x_m", "x [mm]", "write units in brackets"),
        ("tilt [deg]", "tilt", r"'tilt \[deg\]' or 'tilt \[rad\]'"),
        ("speed_rpm", "speed", r"'speed \[rpm\]' or 'speed \[rad/s\]'"),
    ],
)
def test_units_that_would_be_a_guess_are_refused(steps, column, state, cause):
    with pytest.raises(InputError, match=cause):
        steps(column, Units(slider(state)))


def test_actions_and_readings_are_converted_too(steps):
    problem = slider("x [m]", action_names=["duty [-]"], sensor=Sensor([0], noise=1e-3))
    data = steps("x [mm]", Units(problem), action="u [%]", role="reading")
    assert np.allclose(data.pairs, np.column_stack([VALUES[:-1] / 1000, np.full(29, 0.005)]))


@pytest.mark.parametrize("named", [[], ["1"]])
@pytest.mark.parametrize(("column", "turn"), [("a [deg]", 360), ("a [rad]", 2 * np.pi), ("a [rev]", 1)])
@pytest.mark.parametrize("period", [360, 2 * np.pi])
def test_an_angles_period_says_its_unit(steps, period, column, turn, named):
    problem = slider(limits=(-period / 2, period / 2), angles=[0])
    data = steps(column, Units(problem), turn * (0.07 * np.arange(30) % 1), angle=named)
    assert np.allclose(data.successor - data.x, 0.07 * period)


def test_the_limits_settle_a_state_with_no_unit_only_if_one_reading_fits(steps):
    tilt = steps("tilt [deg]", Units(slider(limits=(-0.3, 0.3))), 10 * VALUES, angle=["1"])
    assert np.allclose(tilt.x[:, 0], np.radians(10 * VALUES[:-1]))
    with pytest.raises(InputError, match="name its unit"):
        steps("tilt [deg]", Units(slider(limits=(-30, 30))), 10 * VALUES, angle=["1"])
    with pytest.raises(InputError, match="name its unit"):
        steps("x [mm]", Units(slider(limits=(-1, 1))), 100 * VALUES)
    with pytest.warns(DataWarning, match="taken for its unit too"):
        assert np.allclose(steps("x [mm]", Units(slider()), 100 * VALUES).x[:, 0], 100 * VALUES[:-1])


def test_files_that_are_used_together_agree(steps):
    of_a_fit, of_a_run = Units(), Units(slider())
    steps("x [m]", of_a_fit), steps("x [m]", of_a_run)
    assert np.allclose(steps("x [cm]", of_a_fit).x[:, 0], VALUES[:-1] / 100)
    with pytest.raises(InputError, match="in V, and an earlier file's is in m"):
        steps("x [V]", of_a_fit)
    with pytest.raises(InputError, match=r"is in cm.*has it in m"):
        steps("x [cm]", of_a_run)


def test_a_fit_that_has_radians_has_them_in_rates_and_next_states(read):
    rows = ["a [deg],w [deg/s],u,next_a [rad],next_w", "90,180,0,1,360"]
    data = read(rows, Layout(["a", "w"], ["u"], angle=["a"])).transitions
    assert np.allclose([data.x[0], data.successor[0]], [[np.pi / 2, np.pi], [1, 2 * np.pi]])


def test_a_unit_in_the_middle_of_a_name_is_asked_about(steps):
    with pytest.raises(InputError, match="write units in brackets"):
        steps("x_cm_position", Units(slider("x [m]")))
