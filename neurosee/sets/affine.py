"""A tape on sets, by affine arithmetic that is rounded outward. `c/rules.h` has the rule for each operation.

Every value is centre + generators · ξ ± error, for one ξ in [-1, 1]^k that all values share.
"""

from dataclasses import dataclass

import numpy as np

from neurosee.sets.tape import Tape


@dataclass(frozen=True)
class Zonotopes:
    """A batch of sets centre + generators @ ξ ± error, with every entry of ξ in [-1, 1]."""

    centre: np.ndarray  # (batch, size)
    generators: np.ndarray  # (batch, size, k)
    error: np.ndarray  # (batch, size); infinite where no bound was found

    @property
    def radius(self) -> np.ndarray:
        return np.abs(self.generators).sum(2) + self.error

    @property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        radius = self.radius
        return self.centre - radius, self.centre + radius


def enclose(tape: Tape, centre: np.ndarray, generators: np.ndarray, feedback: bool = False) -> Zonotopes:
    """The image of centre + generators @ ξ, in terms of the same ξ. `generators` has shape (batch or 1, inputs, k).

    With `feedback` the result is meant to be iterated. Each operation's error then gets a generator of its own, after
    the first k, which keeps how it moves the outputs together; and a step is a ramp, so that a switch shows its gain.
    What the tape's unknowns do is in the error, or with `feedback` in such generators.
    """
    if not tape.unknowns:
        return _enclose(tape, centre, generators, feedback)
    given, first, count = generators.shape[2], tape.unknowns.start, len(tape.unknowns)
    spans = np.zeros((len(generators), first + count, given + count))
    spans[:, :first, :given], spans[:, first:, given:] = generators[:, :first], np.eye(count)
    image = _enclose(tape, tape.with_unknowns(centre, 0), spans, feedback)
    if feedback:
        return image
    by_unknowns = np.abs(image.generators[..., given:]).sum(2) * (1 + 1e-12)
    return Zonotopes(image.centre, image.generators[..., :given], image.error + by_unknowns)


def _enclose(tape: Tape, centre: np.ndarray, generators: np.ndarray, feedback: bool) -> Zonotopes:
    spans, (count, inputs), given = np.ascontiguousarray(generators, float), centre.shape, generators.shape[2]
    if spans.shape[:2] not in ((1, inputs), (count, inputs)):
        raise ValueError(f"generators of shape {spans.shape} do not fit centres of shape {centre.shape}")
    fresh = tape.curved if feedback else 0
    shape, step = (count, len(tape.outputs)), inputs * given * (len(spans) > 1)
    parts = np.zeros(shape), np.zeros((*shape, given + fresh)), np.zeros(shape)
    tape.run("enclose", centre, spans, step, given, fresh, *parts)
    return Zonotopes(*parts)


def principal_axes(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each stack of column `vectors`, a basis that lies along them, and their coordinates in it."""
    unit = np.abs(vectors).max(2, keepdims=True, initial=1e-150)
    scaled = vectors / unit
    axes = np.linalg.eigh(scaled @ scaled.mT)[1]
    return unit * axes, axes.mT @ scaled
