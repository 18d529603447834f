"""MCAP files and ROS bags, as the decoded messages of the topics that are asked for."""

import json
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

from neurosee.errors import InputError
from neurosee.logs.extra import needing_the_extra

_IDL_PART = "=" * 80 + "\nIDL: "
Message = tuple[str, int, Any]  # its topic, its time of receipt in nanoseconds, and its content


@dataclass(frozen=True)
class Bag:
    counts: Counter[str]  # of each topic's messages
    messages: Callable[[Collection[str]], Iterator[Message]]  # of these topics


@contextmanager
def mcap_bag(path: Path) -> Iterator[Bag]:
    with needing_the_extra(path, "an MCAP file"):
        from mcap.reader import make_reader

    def messages(topics: Collection[str]) -> Iterator[Message]:
        decoders: dict[int, Callable[[bytes], Any]] = {}
        # In the file's order, since sorting would interleave the runs of a simulator whose clock restarts.
        for schema, channel, message in reader.iter_messages(topics, log_time_order=False):
            if channel.id not in decoders:
                decoders[channel.id] = _channel_decoder(path, channel, schema)
            yield channel.topic, message.log_time, decoders[channel.id](message.data)

    with path.open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        summary, counts = reader.get_summary(), Counter[str]()
        if summary and summary.channels and summary.statistics and summary.statistics.channel_message_counts:
            for number, channel in summary.channels.items():
                counts[channel.topic] += summary.statistics.channel_message_counts.get(number, 0)
        else:  # the format does not require an index
            counts.update(channel.topic for _, channel, _ in reader.iter_messages(log_time_order=False))
        yield Bag(counts, messages)


@contextmanager
def ros_bag(path: Path, version: int) -> Iterator[Bag]:
    with needing_the_extra(path, f"a bag of ROS {version}"):
        from rosbags import rosbag1, rosbag2

    def messages(topics: Collection[str]) -> Iterator[Message]:
        connections = [each for each in reader.connections if each.topic in topics]
        decoders = {
            each.id: _ros_decoder(path, each.topic, each.msgtype, each.msgdef.data, each.msgdef.format.name, version)
            for each in connections
        }
        _undo_sorting(reader, connections, version)
        for connection, receipt, data in reader.messages(connections):
            yield connection.topic, receipt, decoders[connection.id](data)

    reader: Any = (rosbag1 if version == 1 else rosbag2).Reader(path)
    with reader:
        yield Bag(Counter({name: topic.msgcount for name, topic in reader.topics.items()}), messages)


def _undo_sorting(reader: Any, connections: Sequence[Any], version: int) -> None:
    """Have messages come in the order of writing, for the same reason as MCAP's. rosbags has no option for that."""
    if version == 2:
        for storage in getattr(reader.storage, "storages", [reader.storage]):
            storage.messages = partial(_as_written, storage)
        return
    entries = [entry for each in connections for entry in reader.indexes[each.id]]
    reader.indexes |= {each.id: [] for each in connections}  # so that there is nothing to merge by time
    reader.indexes[connections[0].id] = sorted(entries, key=lambda entry: (entry.chunk_pos, entry.offset))


def _as_written(storage: Any, connections: Sequence[Any], *span: None) -> Iterator[tuple[Any, int, bytes]]:
    """The messages of one file of a bag of ROS 2."""
    by_id = {each.id: each for each in connections}
    if hasattr(storage, "dbconn"):
        query = f"SELECT topic_id, timestamp, data FROM messages WHERE topic_id IN ({','.join('?' * len(by_id))})"
        for number, receipt, data in storage.dbconn.execute(f"{query} ORDER BY id", list(by_id)):
            yield by_id[number], receipt, data
        return
    with needing_the_extra(storage.path, "an MCAP file"):
        from mcap.reader import make_reader

    with storage.path.open("rb") as file:
        reader, topics = make_reader(file, validate_crcs=True), [each.topic for each in connections]
        for _, channel, message in reader.iter_messages(topics, log_time_order=False):
            if channel.id in by_id:
                yield by_id[channel.id], message.log_time, message.data


def _channel_decoder(path: Path, channel: Any, schema: Any) -> Any:
    encoding, form = channel.message_encoding, schema.encoding if schema else ""
    if encoding == "json":
        return json.loads
    if encoding == form == "protobuf":
        with needing_the_extra(path, "an MCAP file of protobuf"):
            from mcap_protobuf.decoder import DecoderFactory
        return DecoderFactory().decoder_for(encoding, schema)
    if schema and (encoding == "ros1" or (encoding == "cdr" and form in ("ros2msg", "ros2idl", "", "unknown"))):
        version, language = 1 if encoding == "ros1" else 2, "IDL" if form == "ros2idl" else "MSG"
        return _ros_decoder(path, channel.topic, schema.name, schema.data.decode(), language, version)
    raise InputError(
        f"{path}: {channel.topic} is encoded as {encoding!r} with a schema in {form!r}, and only ROS 1, ROS 2, JSON "
        "and protobuf are read: export the topic as CSV"
    )


def _ros_decoder(path: Path, topic: str, kind: str, definition: str, language: str, version: int) -> Any:
    with needing_the_extra(path, "a recording of ROS"):
        from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore

    kind = kind if kind.count("/") != 1 else kind.replace("/", "/msg/")
    store = get_typestore(Stores.EMPTY) if definition else _standard_types()
    if definition and language == "IDL":
        parts = [part.partition("\n")[2] for part in definition.split(_IDL_PART)[1:]] or [definition]
        store.register({name: fields for part in parts for name, fields in get_types_from_idl(part).items()})
    elif definition:
        store.register(get_types_from_msg(definition, kind))
    elif kind not in store.types:
        raise InputError(
            f"{path} does not define {kind}, the type of {topic}. Where that type is installed, write the bag as MCAP "
            "with `ros2 bag convert`, or record it with `ros2 bag record -s mcap`"
        )
    return partial(store.deserialize_ros1 if version == 1 else store.deserialize_cdr, typename=kind)


@cache
def _standard_types() -> Any:
    """Those of Humble, the last release whose bags hold no definitions."""
    from rosbags.typesys import Stores, get_typestore

    return get_typestore(Stores.ROS2_HUMBLE)
