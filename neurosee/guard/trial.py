"""The guard in closed loop with its own model, under extreme actions: what an export must do again on the emulator."""

import numpy as np

from neurosee.guard.kernel import Kernel
from neurosee.proof.guard_data import GuardData

STEPS, _LONGEST_HOLD = 200, 40


def trial(data: GuardData) -> np.ndarray:
    """A row for each step: the wanted action, the guard's, and its status. `data` is `for_commands`."""
    guard, plant, limits, rng = Kernel(data), Kernel(data), data.limits, np.random.default_rng(0)
    m, own, rows = guard.state.M, guard.state.OWN - guard.state.SIGNALS, []
    ends = np.stack([limits.action_low, limits.action_high])
    if data.commands.limited:
        last = guard.state.OWN_STATES + (data.commands.kept - 1) * m
        ends = np.stack([limits.low, limits.high])[:, last : last + m]
    corners = np.where(rng.random((STEPS, m)) < 0.5, *ends)
    x = plant.first_state()
    for step, wanted in enumerate(np.repeat(corners, rng.integers(1, _LONGEST_HOLD + 1, STEPS), 0)[:STEPS]):
        y, signals = np.split(plant.read(x), [own])
        guard.memory["signals"][: len(signals)] = signals
        if not step:
            guard.reset(y)
        status, u = guard.step(y, wanted)
        rows.append([*wanted, *u, status])
        x = plant.moved(x, u)
    return np.array(rows)
