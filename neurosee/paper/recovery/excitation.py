"""Square waves on top of the backup, which show a plant's parameters through a sensor.

One step shows too little, and no one wave suits every plant: an unstable one allows only gentle inputs, and a slow
thermometer shows only long ones. So a few are rehearsed on the nominal model, and the one that tells most is taken.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from neurosee.paper.recovery.shield import RecoveryShield
from neurosee.proof.windows import Linearisation
from neurosee.safety.solver import PairTest
from neurosee.synthesis.windows import worth_of
from neurosee.system.readings import Readings
from neurosee.system.system import System

_PULSES = (1, 2, 4, 8, 16, 32, 64)  # strides
_SIZES = (1.0, 0.15, 0.04)  # shares of each action's range
_BLENDS = (1.0, 0.6, 0.3)  # of a wanted action and the recovery policy's: they stand in for a guard's search
_REHEARSED, _LONGEST = 32, 400  # strides at least, and steps at most
_PATTERNS = 8  # of signs, tried for the best kind of wave
_SHORTER = 0.97  # a longer pulse takes more steps, so it must tell more by this factor


@dataclass(frozen=True)
class _Wave:
    hold: int  # steps in a pulse
    size: float
    signs: np.ndarray  # for each pulse and action

    def values(self, system: System, steps: int) -> np.ndarray:
        signs = np.resize(self.signs, (max(-(-steps // self.hold), 2), system.m))
        return self.size * system.action_range * np.repeat(signs, self.hold, 0)


def excitation(shield: RecoveryShield, proved: PairTest, steps: int, rng: np.random.Generator) -> np.ndarray:
    """What to add to the backup's action, for about so many steps, but for two pulses at least."""
    system, stride = shield.system, shield.config.stride or 1

    def drawn() -> np.ndarray:
        signs = rng.choice([-1, 1], (2 * _REHEARSED, system.m))
        signs[1::2] = -signs[::2]
        return signs

    def best(waves: list[_Wave]) -> _Wave:
        paths = _rehearsed(shield, proved, [wave.values(system, min(_REHEARSED * stride, _LONGEST)) for wave in waves])
        worths = np.array([_worth(shield, *path) for path in paths])
        return waves[(worths * _SHORTER ** np.log2([wave.hold for wave in waves])).argmax()]

    signs, holds = drawn(), [pulse * stride for pulse in _PULSES if pulse == 1 or 2 * pulse * stride <= _LONGEST]
    wave = best([_Wave(hold, size, signs) for hold, size in product(holds, _SIZES)])
    if system.m > 1:  # which actions go together matters too
        wave = best([wave, *(replace(wave, signs=drawn()) for _ in range(_PATTERNS))])
    return wave.values(system, steps)


def _rehearsed(
    shield: RecoveryShield, proved: PairTest, waves: list[np.ndarray]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The states and actions under each, side by side."""
    system, lengths = shield.system, np.array([len(wave) for wave in waves])
    x, u = (np.zeros((lengths.max() + 1, len(waves), size)) for size in (system.n, system.m))
    x[0] = system.operating_point
    for step in range(lengths.max()):
        rows = np.flatnonzero(lengths > step)
        here = x[step, rows]
        wanted = system.nearest_action(shield.backup(here) + [waves[row][step] for row in rows])
        action, open_rows = shield.learned(here), np.arange(len(rows))
        for blend in _BLENDS:
            tried = system.nearest_action(blend * wanted + (1 - blend) * action)[open_rows]
            passed = proved(here[open_rows], tried)
            action[open_rows[passed]], open_rows = tried[passed], open_rows[~passed]
        u[step, rows] = action
        following = system.wrap(system.prior.nominal(here, action))
        x[step + 1, rows] = following.clip(system.state_low, system.state_high)
    return [(x[: length + 1, row], u[: length + 1, row]) for row, length in enumerate(lengths)]


def _worth(shield: RecoveryShield, x: np.ndarray, u: np.ndarray) -> float:
    system, half = shield.system, 3 * shield.geometry.scales.estimate_error + 0.01 * shield.system.state_range
    readings = Readings(system.readout.function(x), u, np.arange(len(x)) > 0)
    return worth_of(Linearisation.of(system, system.parametric, readings, np.stack([x - half, x + half], 1)), readings)
