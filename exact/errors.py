"""Errors that name a fault in the input, as opposed to a fault in the program."""

# It follows any advice that a user could take by editing a number, where it is the plant or the model that must change.
UNTRUE_BOUND = "Stating a smaller bound or range than is true voids the proof"


class InputError(ValueError):
    """Something that the user gave cannot be used. The message says what, and why."""


class TooLargeError(InputError):
    """The input is past a stated limit of size."""


class NoFeasibleZoneError(InputError):
    """The prior admits no safe pair, so there is nowhere to begin."""


class RefutedError(InputError):
    """An observation contradicts the prior or the Lipschitz bound."""
