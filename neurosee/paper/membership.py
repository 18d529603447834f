"""P's last training, and the score from which it says yes."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from neurosee.base.threads import one_blas_thread
from neurosee.paper.bellman import BellmanOperator
from neurosee.paper.shield import Shield
from neurosee.paper.snapshot import Snapshot
from neurosee.paper.training.round import TrainingRound
from neurosee.system.safe_start import sample_safe_start
from neurosee.system.transitions import Transitions

if TYPE_CHECKING:
    from neurosee.paper.networks import Networks

_MISSED_MEMBERS, _MISSED_LIKELY = 3e-3, 1e-4  # the shares that P's threshold may reject
_SWEEPS, _UPDATES, _RATE = 12, 2, 2  # times the config's


def drill_membership(shield: Shield, networks: "Networks", starts: np.ndarray, seed: list[int]) -> None:
    """Train the P of `networks` on the shield's sets, at a falling rate, and give it to the shield."""
    from neurosee.learning.trainer import teach
    from neurosee.paper.training.losses import MembershipLearner

    bellman, config = shield.bellman, shield.config
    assert config.pairs and config.updates and config.sweeps
    rates = _RATE * config.learning_rate * np.geomspace(1, 0.02, _SWEEPS * config.sweeps)
    training = TrainingRound(bellman, starts, seed, config.pairs, _UPDATES * config.updates, rates)
    teach(MembershipLearner(networks, training), len(rates), config)
    trained = {name: array for name, array in networks.arrays().items() if name.startswith("membership.")}
    shield.bellman = bellman.with_networks(Snapshot(bellman.geometry, bellman.networks.weights | trained))
    shield.threshold = membership_threshold(shield, 100_000, seed)


def with_membership(shield: Shield) -> Shield:
    """For a run that had no use for P: a shield with the same G and π, and a P that is trained now, on the CPU."""
    from neurosee.paper.networks import Networks

    config = replace(shield.config, membership=True, accelerator="cpu", devices=1, strategy="auto")
    copy = Shield(BellmanOperator(shield.networks, shield.bellman.sets, config, shield.bellman.trained))
    with one_blas_thread():
        starts = sample_safe_start(shield.system, 2000, np.random.default_rng(0))
        drill_membership(copy, Networks.of(shield.networks), starts, [0])
    return copy


def membership_threshold(shield: Shield, count: int, seed: list[int]) -> float:
    """A score that errs toward yes: fresh members of the sets reach it, and nearly every likely successor does."""
    system, sets, rng = shield.system, shield.bellman.sets, np.random.default_rng(seed)
    x, u = system.sample_states(rng, count), system.sample_actions(rng, count)
    box = sets.predict(x, u)
    # Where a Lipschitz bound is tight the truth lies on a set's very edge, so edges and corners get their share.
    anywhere = box.low + rng.uniform(-0.25, 1.25, x.shape).clip(0, 1) * (box.high - box.low)
    members = Transitions(x, u, anywhere)[sets.contains(x, u, anywhere) if sets.rounded else slice(None)]
    groups = (
        (members, _MISSED_MEMBERS),
        (Transitions(x, u, (box.low + box.high) / 2), _MISSED_LIKELY),
        (sets.data, _MISSED_LIKELY),
    )
    scores = ((shield.membership(rows.x, rows.u, rows.successor), missed) for rows, missed in groups if len(rows))
    return min(float(np.quantile(score, missed, method="lower")) for score, missed in scores)
