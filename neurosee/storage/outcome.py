"""The ways in which a run can end."""

from enum import StrEnum

from neurosee.errors import RefutedError


class Outcome(StrEnum):
    """The summary's `outcome`."""

    EQUILIBRIUM = "equilibrium"
    CUT_SHORT = "cut short"  # by the most rounds, or by the user between episodes
    NEVER_GREW = "never grew"
    INTERRUPTED = "interrupted"  # or killed, so that there is no summary
    FAILED = "failed"  # the plant, the disk, training or the recovery did
    REFUTED = "refuted"
    VIOLATED = "violated"

    @property
    def finished(self) -> bool:
        """Whether the run ended without an error."""
        return self in (Outcome.EQUILIBRIUM, Outcome.CUT_SHORT, Outcome.NEVER_GREW)

    @property
    def unsafe(self) -> bool:
        """Whether more steps under the same assumptions would be."""
        return self in (Outcome.REFUTED, Outcome.VIOLATED)

    @classmethod
    def of_error(cls, error: BaseException, violated: bool) -> "Outcome":
        if isinstance(error, RefutedError):
            return cls.REFUTED
        return cls.VIOLATED if violated else cls.FAILED if isinstance(error, Exception) else cls.INTERRUPTED
