"""Which files make one recording. Each is its own, unless none has all the columns: then each is a topic of one."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from neurosee.errors import InputError
from neurosee.logs import stamps
from neurosee.logs.delimited import CUT_OFF
from neurosee.logs.episodes import episodes_of, flags_in
from neurosee.logs.joined import Field, JoinedTable, Topic, no_such, source_of
from neurosee.logs.joints import joint_labels, require_same_joints
from neurosee.logs.kinds import holds_topics, is_bag_folder, open_table
from neurosee.logs.layout import Layout
from neurosee.logs.table import Table, matches

_TABLES = ".csv", ".tsv", ".gz", ".xlsx", ".parquet", ".npz", ".mat"  # the files that count in a folder
_HIDDEN = ".", "~$"  # Excel keeps one of the second kind beside a workbook that is open


@dataclass(frozen=True)
class TopicFiles:
    path: Path  # which names them together
    columns: dict[Path, dict[str, str]]  # for each file that is used, its own names by the user's
    unused: int


Recording = Path | TopicFiles


def recordings(paths: Sequence[Path], layout: Layout) -> list[Recording]:
    """A folder's files are taken apart from all others, so several recordings of topics have a folder each."""
    if absent := next((path for path in paths if not path.exists()), None):
        raise InputError(f"{absent} does not exist, or is not a file")
    folders = {path: _files_in(path) for path in paths if path.is_dir() and not is_bag_folder(path)}
    loose = [path for path in paths if path not in folders]
    apart = [path for path in loose if not path.is_file() or holds_topics(path)]
    tables = [path for path in loose if path not in apart]
    joined = _as_topics(Path(" + ".join(map(str, tables))), tables, layout) if tables else None
    found: list[Recording] = []
    for path in paths:
        if path in folders:
            own = _as_topics(path, folders[path], layout)
            found += folders[path] if own is None else [own]
        elif joined is None or path in apart:
            found.append(path)
        elif joined not in found:
            found.append(joined)
    return found


def joined_table(files: TopicFiles, layout: Layout) -> JoinedTable:
    topics, notes = [], Counter({f"files, joined by {layout.time}": len(files.columns)})
    notes["files with none of the named columns"] = files.unused
    for path, columns in files.columns.items():
        numbers = {name: own for name, own in columns.items() if name in layout.values}
        table = open_table(path, layout, [*columns.values(), *layout.clock])
        labels = [*(own for name, own in columns.items() if name == layout.episode), *flags_in(table)]
        joints = joint_labels(table, list(numbers.values()))
        stamps.load(table, list(numbers.values()), [*labels, *joints], layout)
        require_same_joints(table, joints)
        good = np.isfinite(stamps.times_of(table, layout))
        fields = {}
        for name, own in numbers.items():
            if len(values := table.numbers([own])) != len(good):
                raise InputError(f"{path}: {layout.time!r} has {len(good)} rows, and {own!r} {len(values)}")
            fields[name] = Field(table.names[table.index(own)], values)
        begins = np.flatnonzero(np.diff(episodes_of(table, labels, good))) + 1
        places = np.arange(1, len(good) + 1) if table.lines is None else table.lines
        clock, cut = stamps.stamps_of(table, layout), bool(table.skipped[CUT_OFF])
        topics.append(Topic(source_of(table), places, clock, fields, begins.tolist(), cut=cut))
        notes.update(table.skipped)
    return JoinedTable(files.path, topics, layout, notes)


def _files_in(folder: Path) -> list[Path]:
    files = sorted(path for path in folder.iterdir() if path.is_file() and not path.name.startswith(_HIDDEN))
    if tables := [path for path in files if path.suffix.lower() in _TABLES]:
        return tables
    if any(path.suffix in (".db3", ".mcap") for path in files):
        raise InputError(f"{folder} has no metadata.yaml: run `ros2 bag reindex {folder}`, or give its files")
    raise InputError(f"{folder} is a folder with no bag of ROS 2, and no file that ends in {', '.join(_TABLES)}")


def _as_topics(together: Path, paths: Sequence[Path], layout: Layout) -> TopicFiles | None:
    """None if they are to be read one by one, which then names whatever one of them lacks."""
    named = layout.named
    if len(paths) == 1 and not any(_own_name(paths[0], name) for name in named):
        return None
    if not (layout.time and layout.observed) or any(_has(path, layout.values, layout) for path in paths):
        return None
    # A file that cannot be read may be the one that a name means. An empty one is of a topic that was never sent.
    empty = [path for path in paths if not path.stat().st_size]
    tables = {path: open_table(path, layout, [*layout.clock]) for path in paths if path not in empty}
    homes = {name: _homes(name, tables, layout) for name in named}
    if empty and not all(homes.values()):
        raise InputError(f"{empty[0]} is empty")
    if lost := next((name for name in named if not homes[name]), None):
        alike = len({tuple(table.names) for table in tables.values()}) == 1
        if alike and not any(_own_name(path, lost) for path in paths):
            return None
        offered = [f"{_topic(path)}/{own}" for path, table in tables.items() for own in table.names]
        raise no_such(together, "column", lost, offered)
    columns: dict[Path, dict[str, str]] = {}
    for name, found in homes.items():
        if len(found) > 1 and name in layout.values:  # any file may label the episodes
            (one, own), (other, _) = list(found.items())[:2]
            raise InputError(
                f"no file has all the named columns, so each is taken for a topic of one recording, but {one} and "
                f"{other} both have {name!r}. Name the one that you mean, as {_topic(one)}/{own}; or if they are of "
                "different recordings, put the files of each in a folder, and give the folders"
            )
        for path, own in found.items():
            columns.setdefault(path, {})[name] = own
    return TopicFiles(together, columns, len(paths) - len(columns))


def _homes(name: str, tables: dict[Path, Table], layout: Layout) -> dict[Path, str]:
    """The files that have this column, each with its own name for it."""
    if plain := {path: name for path, table in tables.items() if matches(table.names, name)}:
        return plain
    qualified = {path: own for path in tables if (own := _own_name(path, name))}
    whole = {path: own for path, own in qualified.items() if name[: -len(own) - 1].lstrip("/") == _topic(path)}
    return {path: own for path, own in (whole or qualified).items() if _has(path, [own], layout)}


def _has(path: Path, names: Sequence[str], layout: Layout) -> bool:
    with suppress(InputError):
        table = open_table(path, layout, [*names, *layout.clock])
        return all(table.find(name) is not None for name in names)
    return False


def _topic(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem


def _own_name(path: Path, name: str) -> str | None:
    """What follows the topic in TOPIC/COLUMN, if the file's name ends in that topic, or in it and an instance."""
    stem, name = _topic(path), name.lstrip("/")
    base, _, instance = stem.rpartition("_")
    endings = [stem, base] if instance.isdecimal() else [stem]
    for cut in reversed([k for k, letter in enumerate(name) if letter == "/"]):
        topic = name[:cut].replace("/", "_")
        if any(each.endswith(topic) and not each[: -len(topic)][-1:].isalnum() for each in endings):
            return name[cut + 1 :]
    return None
