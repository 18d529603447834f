"""Logs in Parquet, of which only the named columns are read."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from neurosee.errors import InputError, TooLargeError
from neurosee.logs.extra import needing_the_extra, reading
from neurosee.logs.table import Table, matches

MAX_VALUES = 100_000_000  # in the named columns together
KIND, MEND = "a Parquet file", "copy it again, or write it again and close its writer, which adds the index"
_ENTRY = re.compile(r"(.+)\[(\d+)\]")


class ParquetTable(Table):
    """A struct's field is `pose.x`. A column of lists is named whole, or by an entry, as `state[0]`."""

    def __init__(self, path: Path, wanted: Sequence[str], lenient: bool) -> None:
        with needing_the_extra(path, KIND):
            from pyarrow import parquet

        with reading(path, KIND, MEND):
            leaves = list(_leaves(parquet.read_schema(path), ()))
        super().__init__(path, [".".join(leaf) for leaf in leaves], lenient)
        self._places: list[tuple[tuple[str, ...], int | None]] = [(leaf, None) for leaf in leaves]
        for entry in filter(None, map(_ENTRY.fullmatch, wanted)):
            if not matches(self.names, entry[0]) and len(found := matches(self.names[: len(leaves)], entry[1])) == 1:
                self.names.append(entry[0])
                self._places.append((leaves[found[0]], int(entry[2])))

    def load(self, numbers: Sequence[str], labels: Sequence[str], time: str | None) -> None:
        from pyarrow import compute, parquet

        used = {self.index(name) for name in (*numbers, *labels, *filter(None, [time]))}
        paths = sorted({".".join(self._places[column][0]) for column in used})
        with reading(self.path, KIND, MEND), parquet.ParquetFile(self.path, page_checksum_verification=True) as file:
            self._require_few(file.metadata, paths)
            content = file.read(paths)
        if not len(content):
            raise InputError(f"{self.path} has no rows")
        for column in used:
            (top, *below), entry = self._places[column]
            values = compute.struct_field(content[top], below) if below else content[top]
            array, name = self._array(values.combine_chunks(), self.names[column]), self.names[column]
            if entry is not None and (array.ndim != 2 or entry >= array.shape[1]):
                raise InputError(f"{self.path}: no column {name!r}: each row has {array[0].size}, numbered from 0")
            self.columns[column] = array if entry is None else array[:, entry]

    def _require_few(self, metadata: Any, paths: Sequence[str]) -> None:
        groups = map(metadata.row_group, range(metadata.num_row_groups))
        chunks = (group.column(k) for group in groups for k in range(group.num_columns))
        named = tuple(f"{path}." for path in paths)
        if (
            count := sum(each.num_values for each in chunks if f"{each.path_in_schema}.".startswith(named))
        ) > MAX_VALUES:
            raise TooLargeError(
                f"{self.path}: the named columns have {count:,} values, and {MAX_VALUES:,} are the most: split it"
            )

    def _array(self, values: Any, name: str) -> np.ndarray:
        """A number that is null is NaN."""
        from pyarrow import compute, types

        if types.is_dictionary(kind := values.type):
            return self._array(values.dictionary_decode(), name)
        if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
            lengths = compute.list_value_length(values).fill_null(0).to_numpy()
            if (uneven := (lengths > 0) & (lengths != lengths.max())).any():
                raise InputError(f"{self.where(int(uneven.argmax()), name)}: it is shorter than other rows' lists")
            if (flat := self._array(values.flatten(), name)).dtype.kind not in "fiub" or flat.ndim > 1:
                raise InputError(f"{self.path}: {name!r} must hold numbers or lists of them, not {kind}")
            array = np.full((len(values), lengths.max()), np.nan)
            array[lengths > 0] = flat.reshape(-1, max(lengths.max(), 1))
            return array
        if types.is_string(kind) or types.is_large_string(kind) or types.is_time(kind):
            return np.array(values.cast("string").fill_null("").to_pylist(), np.dtypes.StringDType())
        if types.is_decimal(kind) or types.is_boolean(kind) or types.is_null(kind):
            values = values.cast("float64")
        return np.asarray(values.to_numpy(zero_copy_only=False))


def _leaves(fields: Any, above: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    from pyarrow import types

    for field in fields:
        path = (*above, field.name)
        yield from _leaves(field.type, path) if types.is_struct(field.type) else [path]
