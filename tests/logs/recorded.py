"""One run of a two-joint arm, written by each format's own library."""

import json
from types import SimpleNamespace

import numpy as np
from mcap.writer import CompressionType
from mcap.writer import Writer as McapWriter
from pyulog import ULog
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

EPOCH, STEP = 1_712_345_678_123_456_789, 10_000_000  # in nanoseconds
TICKS = np.arange(60)
STAMPS = EPOCH + STEP * TICKS
U = np.cos(0.7 * TICKS).astype(np.float32).astype(float)
ELBOW = np.append(0, np.cumsum(0.01 * U[:-1])).astype(np.float32).astype(float)
WRIST = np.sin(0.1 * TICKS).astype(np.float32).astype(float)
STORES = {1: get_typestore(Stores.ROS1_NOETIC), 2: get_typestore(Stores.ROS2_HUMBLE)}


def assert_the_run(log, steps=TICKS[:-1], within=1e-10):
    x, data = np.column_stack([ELBOW, WRIST]), log.transitions
    found, expected = np.hstack([data.x, data.u, data.successor]), np.column_stack([x[steps], U[steps], x[steps + 1]])
    np.testing.assert_allclose(found, expected, rtol=0, atol=within)


def ros_messages(version=2, ticks=TICKS, commanded=TICKS, stamps=STAMPS, command_stamps=None, efforts=U):
    """Each with its topic and time of receipt. Every other message lists the joints the other way round."""
    types, messages = STORES[version].types, []
    command_stamps = stamps if command_stamps is None else command_stamps

    def header(stamp):
        time = types["builtin_interfaces/msg/Time"](*divmod(int(stamp), 10**9))
        return types["std_msgs/msg/Header"](*[0] * (version == 1), time, "base")

    def joints(stamp, names, position=(), effort=()):
        arrays = (np.array(each, float) for each in (position, (), effort))
        return types["sensor_msgs/msg/JointState"](header(stamp), names, *arrays)

    for k in TICKS:
        order, receipt = slice(None, None, 1 - 2 * (k % 2)), int(STAMPS[k]) + 2_000_000
        if k in ticks:
            state = joints(stamps[k], ["elbow", "wrist"][order], [ELBOW[k], WRIST[k]][order])
            messages += [("/joint_states", receipt, state)]
        if k in commanded:
            messages += [("/arm/command", receipt, joints(command_stamps[k], ["elbow"], effort=[efforts[k]]))]
            messages += [("/drive", receipt, types["std_msgs/msg/Float64"](U[k]))]
    return messages


def _serialized(version, message):
    store = STORES[version]
    return bytes((store.serialize_ros1 if version == 1 else store.serialize_cdr)(message, message.__msgtype__))


def write_bag(path, messages, version=2, storage="SQLITE3", compressed=None):
    if version == 1:
        writer = rosbag1.Writer(path)
        writer.set_compression(rosbag1.Writer.CompressionFormat.LZ4)
    else:
        writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[storage])
        if compressed:
            writer.set_compression(rosbag2.CompressionMode[compressed], rosbag2.CompressionFormat.ZSTD)
    with writer:
        kinds = {topic: message.__msgtype__ for topic, _, message in messages}
        topics = {topic: writer.add_connection(topic, kind, typestore=STORES[version]) for topic, kind in kinds.items()}
        for topic, receipt, message in messages:
            writer.write(topics[topic], receipt, _serialized(version, message))
    return path


def write_mcap(path, messages, version=2, compression="ZSTD", **options):
    """Dicts are written as JSON. A camera's messages, which nothing could decode, lie between them all."""
    with path.open("wb") as file:
        writer, channels = McapWriter(file, 2000, CompressionType[compression], **options), {}
        writer.start()
        camera = writer.register_channel("/camera", "flatbuffer", writer.register_schema("Image", "flatbuffer", b"?"))
        for topic, receipt, message in messages:
            if topic not in channels and isinstance(message, dict):
                channels[topic] = writer.register_channel(topic, "json", 0)
            elif topic not in channels:
                text = STORES[version].generate_msgdef(message.__msgtype__, ros_version=version)[0]
                kind = message.__msgtype__.replace("/msg/", "/" if version == 1 else "/msg/")
                schema = writer.register_schema(kind, f"ros{version}msg", text.encode())
                channels[topic] = writer.register_channel(topic, "ros1" if version == 1 else "cdr", schema)
            data = json.dumps(message).encode() if isinstance(message, dict) else _serialized(version, message)
            writer.add_message(channels[topic], receipt, data, receipt)
            writer.add_message(camera, receipt, b"pixels", receipt)
        writer.finish()
    return path


def write_ulog(path, ticks=TICKS, dropout_after=None):
    """The second of two instances of `motor` holds the run's commands."""
    log, stamps = ULog(None), 5_000_000 + 10_000 * TICKS
    for name, fields in (("joints", [("float", 2, "q")]), ("motor", [("float", 0, "torque")])):
        log.message_formats[name] = SimpleNamespace(name=name, fields=[("uint64_t", 0, "timestamp"), *fields])
    instances = ("joints", 0, {"q[0]": ELBOW, "q[1]": WRIST}), ("motor", 0, {"torque": -U}), ("motor", 1, {"torque": U})
    for number, (name, instance, values) in enumerate(instances):
        data = {field: column[ticks] for field, column in ({"timestamp": stamps} | values).items()}
        fields = [SimpleNamespace(field_name=f, type_str="uint64_t" if f == "timestamp" else "float") for f in data]
        log.data_list.append(SimpleNamespace(name=name, multi_id=instance, msg_id=number, field_data=fields, data=data))
    if dropout_after is not None:
        log.dropouts.append(SimpleNamespace(timestamp=stamps[dropout_after] + 1, duration=5))
    log.write_ulog(str(path))
    return path
