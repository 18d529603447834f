"""Values that the user sets while a guard runs, and that the constraint takes by name."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from neurosee.base.arrays import numbers
from neurosee.errors import InputError, TooLargeError, unknown

MAX_NUMBERS = 8192
Scene = dict[str, np.ndarray]


def checked_scene(given: Mapping[str, ArrayLike] | None) -> Scene:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError(f"scene must map each name to numbers, as {{'posts': [[8, 3]]}}, got {given!r}")
    scene = {name: numbers(values, f"the scene's {name!r}") for name, values in given.items()}
    for name, values in scene.items():
        if not values.size:
            raise InputError(f"the scene's {name!r} is empty: give it room for every obstacle, and put spares far away")
        values.flags.writeable = False
    if sum(values.size for values in scene.values()) > MAX_NUMBERS:
        raise TooLargeError(
            f"a scene may hold {MAX_NUMBERS:,} numbers at most. Give it room for the nearest obstacles alone, and "
            "give the guard those by set_scene as the plant moves"
        )
    return scene


def changed_scene(scene: Scene, changes: Mapping[str, ArrayLike] | None) -> Scene:
    """What is not named stays as it is."""
    for name, values in (new := checked_scene(changes)).items():
        if not scene:
            raise InputError(f"the scene's {name!r} is unknown: the problem declares no scene")
        if name not in scene:
            raise unknown("name in the scene", name, scene)
        if values.shape != scene[name].shape:
            raise InputError(
                f"the scene's {name!r} must keep the shape {scene[name].shape} that the problem gave it, got "
                f"{values.shape}. An obstacle that is not there can be put far away"
            )
    return scene | new


def flat_scene(scene: Scene) -> np.ndarray:
    """Name after name, and each row after row."""
    return np.concatenate([np.empty(0), *(values.ravel() for values in scene.values())])


def as_arguments(scene: Scene, flat: Sequence[Any]) -> dict[str, Any]:
    """These numbers or symbols in the shapes of `scene`. One number arrives as that, and not as an array."""
    arguments, first = {}, 0
    for name, values in scene.items():
        own = flat[first : first + values.size]
        arguments[name], first = np.reshape(own, values.shape) if values.ndim else own[0], first + values.size
    return arguments
