"""The figures printed in the paper: settings, then iterations, recall in %, and uncertainty inside and outside."""

Row = tuple[dict[str, float], tuple[float | None, ...]]


def _known(state: float, action: float) -> dict[str, float]:
    return {"known_state_radius": state, "known_action_radius": action}


DOUBLE_INTEGRATOR: list[Row] = [
    ({}, (8, 100, 0.0, 5.6)),
    ({"prior_radius": 1}, (3, 100, 0.0, 2.1)),
    ({"prior_radius": 5}, (11, 100, 0.0, 29.2)),
    ({"prior_radius": 10}, (11, 100, 0.0, 33.6)),
    (_known(0, 0), (1, 0.04, 11.7, 11.7)),
    (_known(1, 1), (2, 0.44, 11.2, 11.3)),
    (_known(5, 2), (5, 100, 0.0, 5.6)),
    ({"lipschitz": 1.9}, (10, 100, 0.0, 8.4)),
    ({"lipschitz": 2.0}, (2, 1.08, 11.4, 12.0)),
    ({"lipschitz": 2.5}, (1, 0.84, 11.8, 12.0)),
]

# The paper's default Lu = 2 is not valid for either pendulum here, so its default row stands beside ours, Lu = 3.
PENDULUM: list[Row] = [
    ({}, (14, 52.05, 6.4, 24.9)),
    ({"prior_radius": 2}, (3, 52.50, 3.4, 11.2)),
    ({"prior_radius": 4}, (6, 10.10, 37.2, 45.3)),
    ({"prior_radius": 5}, (6, 10.10, 59.3, 74.0)),
    (_known(2, 1), (1, 2.55, 25.7, 27.6)),
    (_known(3, 1), (3, 4.55, 24.1, 27.3)),
    (_known(4, 2), (7, 62.71, 4.7, 24.0)),
    ({"lipschitz_state": 4}, (14, 52.05, 6.4, 24.9)),
    ({"lipschitz_action": 3}, (5, 9.88, 22.6, 26.8)),
    ({"lipschitz": 4}, (1, 8.55, 23.1, 27.4)),
]

TABLES: dict[str, list[Row]] = {
    "double_integrator": DOUBLE_INTEGRATOR,
    "pendulum": PENDULUM,
    "pendulum_full_torque": PENDULUM[:1],
    "unicycle": [({}, (10, 95.78, None, None))],
}

CURVES: list[tuple[str, str, list[float]]] = [
    ("double_integrator", "lipschitz", [3**0.5, 1.8, 1.9, 1.95, 2.0, 2.1, 2.25, 2.5]),
    ("pendulum", "lipschitz", [3, 3.25, 3.5, 4, 5]),
    ("pendulum", "lipschitz_state", [3, 3.5, 4, 5]),
    ("pendulum", "lipschitz_action", [3, 3.5, 4, 5]),
]
