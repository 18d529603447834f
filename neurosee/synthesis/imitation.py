"""A network that imitates any policy, for the guard's C. It only proposes, so its errors cost recall alone."""

import numpy as np

from neurosee.safety.policy_network import Encoding, PolicyNetwork
from neurosee.safety.zone import Zone

_STATES, _UNITS, _RIDGE = 4000, 96, 1e-4


def network_of(zone: Zone) -> PolicyNetwork:
    return zone.policy_network() or _imitation(zone)


def _imitation(zone: Zone) -> PolicyNetwork:
    """One layer of ReLUs with random kinks among the states, and the output's weights by ridge regression."""
    system, encoding, rng = zone.system, Encoding(zone.system), np.random.default_rng(0)
    x = system.sample_states(rng, _STATES)
    features, actions = encoding.encode(x).astype(float), encoding.encode_action(zone.policy(x))
    normals = rng.standard_normal((encoding.features, _UNITS))
    biases = -(features[:_UNITS] * normals.T).sum(1)
    terms = np.column_stack([np.maximum(features @ normals + biases, 0), features, np.ones(len(x))])
    usable = np.isfinite(actions).all(1)  # a policy need not be defined where the constraint is broken
    terms, actions = terms[usable], actions[usable]
    fit = np.linalg.solve(terms.T @ terms + _RIDGE * _STATES * np.eye(terms.shape[1]), terms.T @ actions)
    weights = np.concatenate([normals.ravel(), biases, fit[:_UNITS].ravel(), np.zeros(system.m)], dtype=np.float32)
    sizes = np.array([encoding.features, _UNITS, system.m])
    return PolicyNetwork(sizes, weights, np.ascontiguousarray(fit[_UNITS:], np.float32), scores=False)
