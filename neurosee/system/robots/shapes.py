"""Compiles a robot's file whether or not its meshes and textures are at hand."""

from pathlib import PurePath
from typing import Any


def compiled(mujoco: Any, spec: Any) -> tuple[Any, Any, frozenset[str]]:
    """The specification that was compiled, its model, and the names of the points that a missing mesh would place."""
    try:
        return (whole := spec.copy()), whole.compile(), frozenset()
    except ValueError:
        weighed = [geom for geom in spec.geoms if geom.meshname and _gives_inertia(mujoco, spec, geom)]
        misplaced = _drop_assets(mujoco, spec, {geom.meshname for geom in weighed})
    try:
        return spec, spec.compile(), misplaced
    except ValueError as error:
        if not weighed or "file" not in str(error):
            raise
        bodies = ", ".join(dict.fromkeys(geom.parent.name or "an unnamed body" for geom in weighed))
        raise ValueError(
            f"{error}. Meshes give the inertias of {bodies}: supply them, or state each <inertial>"
        ) from error


def is_weighed(mujoco: Any, geom: Any) -> bool:
    """Whether the geom's shape bears on its body's inertia."""
    body, source = geom.parent, mujoco.mjtInertiaFromGeom
    (low, high), rule = body.compiler.inertiagrouprange, body.compiler.inertiafromgeom
    is_used = rule == source.mjINERTIAFROMGEOM_TRUE or (
        rule == source.mjINERTIAFROMGEOM_AUTO and not body.explicitinertial
    )
    has_mass = geom.mass > 0 or (geom.mass != 0 and geom.density != 0)  # a mass that is not stated is NaN
    return bool(is_used and has_mass and low <= geom.group <= high)


def _gives_inertia(mujoco: Any, spec: Any, geom: Any) -> bool:
    """The same for anything that can move."""
    body = geom.parent
    while body is not None and not body.joints:
        body = body.parent
    return is_weighed(mujoco, geom) and (body is not None or spec.compiler.settotalmass > 0)


def _drop_assets(mujoco: Any, spec: Any, kept: set[str]) -> frozenset[str]:
    """A massless sphere stands in for each shape that loses its asset, so that its contacts are still listed."""
    misplaced = set()
    for shape in (*spec.geoms, *spec.sites):
        shape.material = ""
        if (mesh := getattr(shape, "meshname", "")) not in kept and (mesh or getattr(shape, "hfieldname", "")):
            shape.type, shape.size, shape.meshname = mujoco.mjtGeom.mjGEOM_SPHERE, [1e-3, 0, 0], ""
            misplaced.add(shape.name)
            if isinstance(shape, mujoco.MjsGeom):
                shape.hfieldname, shape.mass = "", 0
    for material in spec.materials:
        material.textures = [""] * len(material.textures)
    unused = [mesh for mesh in spec.meshes if (mesh.name or PurePath(mesh.file).stem) not in kept]
    for asset in (*unused, *spec.textures, *spec.hfields, *spec.skins):
        spec.delete(asset)
    return frozenset(misplaced)
