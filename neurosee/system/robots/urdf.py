"""What a URDF says, where MuJoCo drops it or reads it otherwise than the format does."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from neurosee.errors import InputError

Element = Any  # of lxml

# The elements that are read, with their attributes.
_READ = {
    "link": "name",
    "link/inertial": "",
    "link/inertial/origin": "xyz rpy",
    "link/inertial/mass": "value",
    "link/inertial/inertia": "ixx iyy izz ixy ixz iyz",
    "joint": "name type",
    "joint/origin": "xyz rpy",
    "joint/parent": "link",
    "joint/child": "link",
    "joint/axis": "xyz",
    "joint/limit": "lower upper effort velocity",
    "joint/dynamics": "damping friction",
    "mujoco": "",
}
# With all that is in them, these move nothing, or they are accounted for as contacts or in MuJoCo's model.
_PASSED = {"material", "sensor", "link/visual", "link/collision", "joint/calibration"}
_PASSED |= {"mujoco/compiler", "mujoco/option", "mujoco/size"}


def for_mujoco(root: Element, path: Path) -> bytes:
    """The part that gives the dynamics. Meshes are seldom where a URDF says, so a shape stays only to be weighed."""
    robot = ElementTree.Element("robot", name=root.get("name", "robot"))
    settings = ElementTree.SubElement(robot, "mujoco")
    ElementTree.SubElement(settings, "compiler", _compiler(root))
    settings.extend(map(_copied, root.findall("mujoco/option") + root.findall("mujoco/size")))
    for link in root.findall("link"):
        parts = link.findall("inertial") + link.findall("collision") * _is_weighed(root, link)
        ElementTree.SubElement(robot, "link", dict(link.attrib)).extend(map(_copied, parts))
    if robot.find("link/*") is None:
        raise InputError(f"{path} gives no link an <inertial>, so it has no dynamics: add their masses and inertias")
    for joint in root.findall("joint"):
        parts = [part for part in joint.iterchildren("*") if part.tag != "limit"]
        ElementTree.SubElement(robot, "joint", dict(joint.attrib)).extend(map(_copied, parts))
    return ElementTree.tostring(robot, "unicode").encode()


def _copied(element: Element) -> ElementTree.Element:
    copy = ElementTree.Element(element.tag, dict(element.attrib))
    copy.extend(map(_copied, element.iterchildren("*")))
    return copy


def _compiler(root: Element) -> dict[str, str]:
    return {key: value for each in root.findall("mujoco/compiler") for key, value in each.items()}


def _is_weighed(root: Element, link: Element) -> bool:
    """In the format, a link with no <inertial> has no mass. Its shapes give it one only if the file asks for that."""
    rule = _compiler(root).get("inertiafromgeom")
    return rule == "true" or (rule == "auto" and link.find("inertial") is None)


def _joint(root: Element, name: str) -> Element | None:
    """None for the three joints that MuJoCo makes of a planar one."""
    return next((joint for joint in root.findall("joint") if joint.get("name") == name), None)


def _limit(joint: Element | None, kind: str) -> float:
    """Zero is the format's default."""
    text = "0" if joint is None or joint.find("limit") is None else joint.find("limit").get(kind, "0")
    try:
        if not np.isnan(value := float(text)):
            return value
    except ValueError:
        pass
    assert joint is not None
    raise InputError(f"the {kind} limit of the joint {joint.get('name')!r} is not a number: {text!r}")


def _stated_range(joint: Element | None) -> tuple[float, float]:
    is_limited = joint is not None and joint.get("type") in ("revolute", "prismatic")
    return (_limit(joint, "lower"), _limit(joint, "upper")) if is_limited else (-np.inf, np.inf)


def position_limits(root: Element, joint: str) -> tuple[float, float]:
    """A range with no room in it is an exporter's blank. It is no limit, and `unread` lists it."""
    low, high = _stated_range(_joint(root, joint))
    return (low, high) if low < high else (-np.inf, np.inf)


def largest(root: Element, joint: str, kind: str) -> float:
    """Its "effort" or "velocity". Exporters write 0 or -1 where there is no limit, or they know of none."""
    return value if (value := _limit(_joint(root, joint), kind)) > 0 else np.inf


def unread(root: Element, joints: list[str], links: list[str]) -> dict[str, list[str]]:
    """What the model lacks, with the names of the parts that have it. These are the joints and links that move."""
    found = defaultdict[str, list[str]](list)
    for part in root.iterchildren("*"):
        named = [each.get("name") for each in part.iterdescendants("joint")] or [
            part.get("reference", part.get("name"))
        ]
        for what in _strangers(part, part.tag):
            phrase = "the coupling of the mimic joints" if what == "<mimic>" else f"the URDF's {what} of"
            found[phrase] += [name or "the robot" for name in named]
    for link in root.findall("link"):
        if link.get("name") in links and link.find("collision") is not None:
            found["contacts of the bodies"].append(link.get("name"))
            if link.find("inertial") is None and "inertiafromgeom" not in _compiler(root):
                found["any mass of the links that have shapes and no <inertial>:"].append(link.get("name"))
    for joint in root.findall("joint"):
        name = joint.get("name")
        if joint.get("type") == "planar" and joint.find("limit") is not None:
            found["the limits of the planar joints"].append(name)
        if name in joints and joint.find("limit") is not None and np.diff(_stated_range(joint)) <= 0:
            found["the empty ranges of the joints"].append(name)
    return {phrase: list(dict.fromkeys(names)) for phrase, names in found.items()}


def _strangers(element: Element, path: str) -> Iterator[str]:
    """Each element and attribute that is not known to be read or harmless."""
    if path in _PASSED:
        return
    if path not in _READ:
        yield f"<{element.tag}>"
        return
    yield from (f"<{element.tag} {key}>" for key in element.attrib if key not in _READ[path].split())
    seen = set()
    for child in element.iterchildren("*"):
        if child.tag in seen and f"{path}/{child.tag}" in _READ:
            yield f"second <{child.tag}>"
        seen.add(child.tag)
        yield from _strangers(child, f"{path}/{child.tag}")
