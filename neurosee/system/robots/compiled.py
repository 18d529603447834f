"""Names, kinds and switches in the model that MuJoCo makes of a file."""

from typing import Any

from neurosee.system.robots.files import mujoco_package


def name_of(model: Any, kind: str, index: int) -> str:
    """A part with no name is called by its kind and number, and never as another is."""
    if name := getattr(model, kind)(index).name:
        return name
    mujoco, name = mujoco_package(), f"{kind}{index}"
    kinds = ("body", "site", "geom") if kind == "body" else (kind,)  # `position` takes the names of all three
    while any(mujoco.mj_name2id(model, mujoco.mju_str2Type(each), name) >= 0 for each in kinds):
        name += "_"
    return name


def is_enabled(model: Any, feature: str) -> bool:
    return not model.opt.disableflags & int(getattr(mujoco_package().mjtDisableBit, f"mjDSBL_{feature}"))


def kind_of(enumeration: str, number: int) -> str:
    """Such as "hinge", for mjJNT_HINGE."""
    return getattr(mujoco_package(), enumeration)(int(number)).name.partition("_")[2].lower()
