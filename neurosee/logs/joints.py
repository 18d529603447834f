"""Tables that number their joints, as `rostopic echo -p` does, and name them in each row."""

import re
from collections.abc import Sequence

from neurosee.errors import InputError
from neurosee.logs.table import Table

_NUMBERED = re.compile(r"(field\.)(?:[a-z_]+\.)*[a-z_]+(\d+)(?:\..*)?")
_NAMES = "{0}name{1}", "{0}joint_names{1}", "{0}transforms{1}.child_frame_id"


def joint_labels(table: Table, names: Sequence[str]) -> list[str]:
    """The columns that say whose values these are, as `field.name0` does of `field.position0`."""
    numbered = filter(None, (_NUMBERED.fullmatch(table.names[table.index(name)]) for name in names))
    labels = (form.format(*each.groups()) for each in numbered for form in _NAMES)
    return [label for label in dict.fromkeys(labels) if label in table.names]


def require_same_joints(table: Table, labels: Sequence[str]) -> None:
    for label in labels:
        column = table.column(label)
        if (other := column != column[0]).any():
            raise InputError(
                f"{table.where(int(other.argmax()), label)}: it is {column[other.argmax()]!r}, and was {column[0]!r} "
                "before, so the columns of that number mix two joints: give the bag itself, and name the joint"
            )
