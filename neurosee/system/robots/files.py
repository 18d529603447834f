"""MJCF and URDF files, as MuJoCo reads them."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from neurosee.errors import InputError, TooLargeError
from neurosee.system.robots import shapes, urdf

_MOST_BYTES = 20_000_000
_MOST_FAULTS = 100  # that the XML parser reports, unless none of them is fatal
_OLDEST_MUJOCO = 3, 14  # older ones lose the `rpy` of a URDF's inertia
_INSTALL = "pip install 'neurosee[robots]'"

# Faults of XML that MuJoCo allows, and past which the parser loses no element.
_HARMLESS = re.compile(
    "NS_|WAR_|ERR_(HYPHEN_IN_COMMENT|RESERVED_XML_NAME|INVALID_ENCODING|UNDECLARED_ENTITY|ENTITYREF_)|.*EntityRef"
)


@dataclass(frozen=True)
class RobotFile:
    model: Any  # a `mujoco.MjModel`
    urdf: urdf.Element | None  # for what MuJoCo does not keep of it
    bare: frozenset[int]  # the bodies that the file gives no inertia
    misplaced: frozenset[str]  # the geoms and sites whose places depend on a mesh that was not read


def mujoco_package() -> Any:
    try:
        import lxml  # noqa: F401
        import mujoco
    except ImportError as error:
        raise InputError(f"a Robot needs the extra `robots` to read its file: {_INSTALL}") from error
    if tuple(map(int, mujoco.__version__.split(".")[:2])) < _OLDEST_MUJOCO:
        raise InputError(
            f"a Robot needs MuJoCo {'.'.join(map(str, _OLDEST_MUJOCO))} or later, since {mujoco.__version__} misreads "
            f"some inertias: {_INSTALL}"
        )
    return mujoco


def read(path: Path) -> RobotFile:
    mujoco, content = mujoco_package(), _content(path)
    root = _urdf_root(content, path)
    if root is not None:
        content = urdf.for_mujoco(root, path)
    # MuJoCo tells a format by the name's ending, and looks for includes and meshes beside that name.
    name = f"{path.absolute()}.given.xml"
    try:
        spec = mujoco.MjSpec.from_file(name, include={name: content})
        spec.compiler.fusestatic = False  # so that each body keeps its own name and mass
        spec, model, misplaced = shapes.compiled(mujoco, spec)
        model.names.decode()
    except UnicodeDecodeError as error:
        raise InputError(f"MuJoCo cannot read the names in {path}: save it as UTF-8") from error
    except ValueError as error:
        raise InputError(f"MuJoCo cannot read {path}: {' '.join(str(error).split())}") from error
    return RobotFile(model, root, frozenset(body.id for body in spec.bodies if _is_bare(body, model)), misplaced)


def _content(path: Path) -> bytes:
    try:
        if path.stat().st_size > _MOST_BYTES:
            raise TooLargeError(f"{path} has over {_MOST_BYTES:,} bytes, which is too large for a robot's file")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the robot's file {path}: {error.strerror}") from error


def _urdf_root(content: bytes, path: Path) -> urdf.Element | None:
    """None for any other file: MuJoCo says best what is wrong with that."""
    from lxml import etree

    parser = etree.XMLParser(recover=True, resolve_entities="internal", remove_comments=True, remove_pis=True)
    try:
        root = etree.fromstring(content.lstrip(), parser)
    except etree.XMLSyntaxError:
        root = None
    if root is None:
        raise InputError(f"{path} is not XML, so it is neither MJCF nor URDF")
    if any("xacro" in str(element.tag) for element in root.iter()):
        raise InputError(f"{path} has xacro macros: expand them first, with `xacro {path.name} -o robot.urdf`")
    for element in root.iter(etree.Element):
        if element.prefix is None and element.tag[0] == "{":  # to MuJoCo, a default namespace is no part of a name
            element.tag = etree.QName(element).localname
    if root.tag.lower() != "robot":
        return None
    declared = root.getroottree().docinfo.internalDTD
    for entity in (entity for entity in (declared.entities() if declared else ()) if entity.system_url):
        raise InputError(f"{path} takes the entity {entity.name} from {entity.system_url}: write that into the file")
    for number, fault in enumerate(faults := parser.error_log, 1):
        may_hide_more = number >= _MOST_FAULTS and faults.filter_from_fatals()
        if may_hide_more or not _HARMLESS.match(f"{fault.type_name} {fault.message}"):
            raise InputError(f"{path} is damaged: at line {fault.line}, {fault.message.strip()}")
    return root


def _is_bare(body: Any, model: Any) -> bool:
    """MuJoCo takes such a body's place on its parent for its centre of mass, and may give it the file's `boundmass`."""
    made = model.body(body.id)
    only_bounded = made.mass[0] <= body.compiler.boundmass and np.array_equal(made.ipos, body.pos)
    has_weight = any(shapes.is_weighed(mujoco_package(), geom) for geom in body.geoms)
    return not body.explicitinertial and bool(not has_weight or made.mass[0] == 0 or only_bounded)
