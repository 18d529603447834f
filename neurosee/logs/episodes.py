"""Where a table says that an episode ends."""

import numpy as np

from neurosee.errors import InputError
from neurosee.logs.table import Table, key

_END_FLAGS = ("done", "terminated", "truncated", "terminal")
_TRUE, _FALSE = {"1", "1.0", "1,0", "true", "yes"}, {"0", "0.0", "0,0", "false", "no", ""}


def flags_in(table: Table) -> list[str]:
    """The columns that mark episodes by their names alone."""
    return [name for name in ("episode", *_END_FLAGS) if table.find(name) is not None]


def episodes_of(table: Table, names: list[str], good: np.ndarray, optional: np.ndarray | bool = False) -> np.ndarray:
    """A number for each row, which changes where an episode ends.

    The label of a row that is not `good` may be lost, and it may be empty where it is `optional`.
    """
    begins = np.zeros(len(good) + 1, bool)
    begins[table.restarts] = True
    for name in names:
        if len(column := table.column(name)) != len(good):
            raise InputError(f"{table.path}: {name!r} has {len(column)} rows, and the states {len(good)}")
        column = column.reshape(len(good), -1)[:, 0]
        counted = good & ~(optional & (column == "" if column.dtype.kind == "T" else column != column))
        if key(name) not in _END_FLAGS:
            rows = np.flatnonzero(counted)
            begins[rows[1:]] |= column[rows[1:]] != column[rows[:-1]]
            continue
        # A log has few kinds of flag, in long runs.
        changes = np.flatnonzero(np.append(True, column[1:] != column[:-1]))
        labels = [str(cell).casefold() for cell in column[changes]]
        for row, label in zip(changes.tolist(), labels, strict=True):
            if label not in _TRUE | _FALSE and counted[row]:
                raise InputError(f"{table.where(row, name)}: {label} is not true or false")
        begins[1:] |= np.repeat([label in _TRUE for label in labels], np.diff(changes, append=len(good)))
    return np.cumsum(begins[:-1], dtype=np.int32)
