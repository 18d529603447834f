"""PX4's ULog files."""

import io
import re
from collections import Counter
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from neurosee.errors import InputError, TooLargeError
from neurosee.logs.extra import needing_the_extra
from neurosee.logs.joined import Field, JoinedTable, Topic, no_such, unnamed
from neurosee.logs.layout import Layout
from neurosee.logs.options import option
from neurosee.logs.stamps import Stamps

MAX_BYTES = 1 << 30  # the format has no index, so all of a file is gone through
_NAME = re.compile(r"/?(?P<instance>(?P<topic>[^/.]*?)(?:_\d+)?)(?:[/.](?P<field>.*))?")


def ulog_table(path: Path, layout: Layout) -> JoinedTable:
    if path.stat().st_size > MAX_BYTES:
        raise TooLargeError(f"{path} is over the limit of {MAX_BYTES >> 20} MB: export topics with `ulog2csv -m`")
    named = {name: _NAME.fullmatch(name) for name in layout.named}
    parts = {name: found for name, found in named.items() if found}
    log = _parsed(path, [found[group] for found in parts.values() for group in ("topic", "instance")])
    if log.file_corruption and not layout.skip_bad_rows:
        raise InputError(f"{path} is a ULog file with damaged messages: {option('skip_bad_rows')} would read the rest")
    if not layout.observed:
        raise unnamed(path, log.message_formats)
    dropouts, topics = np.sort([each.timestamp for each in log.dropouts]), dict[int, Topic]()
    for name, found in parts.items():
        data = _instance(path, log, name, found["instance"])
        title = f"{data.name}_{data.multi_id}"
        if (values := data.data.get((found["field"] or "").replace("/", "."))) is None:
            fields = [field for field in data.data if "_padding" not in field]
            raise no_such(path, "column", name, [f"{found['instance']}/{field}" for field in fields])
        if data.msg_id not in topics:
            before = np.searchsorted(dropouts, data.data["timestamp"])
            stamps, places = _stamps(path, title, data.data, layout), np.arange(1, len(values) + 1)
            topics[data.msg_id] = Topic(f"{path}, {title} message", places, stamps, {}, [], before)
            topics[data.msg_id].begins += (np.flatnonzero(np.diff(before)) + 1).tolist() * (layout.time is None)
        if name == layout.episode:
            topics[data.msg_id].begins += (np.flatnonzero(np.diff(values)) + 1).tolist()
        if name in layout.values:
            topics[data.msg_id].fields[name] = Field(name, values.astype(float))
    notes = Counter({"dropouts of the logger": len(dropouts), "damaged files, read in part": int(log.file_corruption)})
    return JoinedTable(path, list(topics.values()), layout, notes)


def _parsed(path: Path, topics: list[str]) -> Any:
    with needing_the_extra(path, "a ULog file"):
        from pyulog import ULog

    with path.open("rb") as file, redirect_stdout(io.StringIO()):  # it prints what `file_corruption` says too
        return ULog(file, topics)


def _instance(path: Path, log: Any, name: str, instance: str) -> Any:
    """`sensor_accel_1` is the second of that topic, as `ulog2csv` numbers them. A topic's only one needs no number."""
    found = [data for data in log.data_list if instance in (data.name, f"{data.name}_{data.multi_id}")]
    if len(found) > 1:
        choices = " or ".join(name.replace(instance, f"{data.name}_{data.multi_id}", 1) for data in found)
        raise InputError(f"{path} has {len(found)} instances of {instance}: name one, as {choices}")
    if not found and instance in log.message_formats:
        raise InputError(f"{path} has no message of {instance}")
    if not found:
        logged = [f"{data.name}_{data.multi_id}" for data in log.data_list]
        raise no_such(path, "topic for", name, [*logged, *log.message_formats])
    return found[0]


def _stamps(path: Path, title: str, fields: dict[str, np.ndarray], layout: Layout) -> Stamps | None:
    if layout.time is None and (layout.series or layout.next):
        return None
    if layout.time not in fields:
        lacks = f"{title} has no {layout.time!r}, and topics are never joined on different clocks: " * bool(layout.time)
        raise InputError(f"{path}: {lacks}give {option('time')} timestamp, and {option('step')}")
    return Stamps(fields[layout.time], layout.time_unit or "us")
