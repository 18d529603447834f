"""Finds what MuJoCo's model holds that nothing here accounts for.

The tables name what is accounted for, and all else is compared with a plain model's. So what a later MuJoCo adds is
listed as soon as a file uses it.
"""

import re
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from neurosee.system.robots.compiled import name_of
from neurosee.system.robots.files import mujoco_package

_PLAIN = """<mujoco><worldbody><body><joint name="joint"/><geom size="1"/><site/></body></worldbody>
<actuator><motor joint="joint"/></actuator></mujoco>"""


def _any_of(*tables: str) -> re.Pattern[str]:
    return re.compile("|".join(" ".join(tables).split()))


_MODELLED = """opt qpos0 qpos_spring body_(parentid|pos|quat|ipos|iquat|mass|inertia|gravcomp) (geom|site)_(bodyid|pos)
    jnt_(type|bodyid|pos|axis|stiffness|limited|range|actfrclimited|actfrcrange) dof_(armature|damping|frictionloss)
    actuator_(trntype|trnid|gainprm|biasprm|gear|group|forcelimited|forcerange|ctrllimited|ctrlrange)
    opt.(gravity|disableactuator|disableflags|enableflags)"""
_REFUSED = "actuator_(dyntype|dynprm|gaintype|biastype|plugin|actlimited|actrange|actearly|cranklength)"
_LISTED_BY_NAME = """(tendon|ten|wrap|cap|eq|pair|exclude)_.* flex.* efm.* plugin.* (body|geom)_plugin body_mocapid
    jnt_(actgravcomp|margin) opt.(density|viscosity|wind) geom_fluid"""
_OF_CONTACTS_AND_STOPS = """(body|geom)_(contype|conaffinity|margin) (jnt|dof|geom)_sol(ref|imp)
    geom_(type|size|quat|dataid|condim|friction|gap|priority|solmix|adhesion|surfacevel) (mesh|hfield)_.*
    flg_(adhesion|surfacevel)"""
_OF_THE_SIMULATOR = """opt.(timestep|integrator|solver|jacobian|cone|impratio|fricmix|solmix|sleep_tolerance|o_.*)
    opt.(|ls_|noslip_|ccd_|sdf_)(iterations|tolerance|initpoints) tree_sleep_policy"""
_MOVING_NOTHING = """(cam|light|mat|tex|skin|sensor|key|numeric|text|tuple)_.* names names_map paths vis opt.magnetic
    .*_user (jnt|geom|site)_group (geom|site)_(rgba|matid|castshadow) site_(type|size|quat|dataid)
    actuator_ctrlspec"""
_DERIVED = """.*adr .*num [BDM]_.* map[DM]2[DM] (bvh|oct)_.* stat signature flg_gravcomp
    body_(rootid|weldid|simple|subtreemass) dof_(bodyid|jntid|parentid|M0|length) geom_(aabb|rbound) jnt_actuatorid
    actuator_(acc0|length0|lengthrange) .*_(invweight0|sameframe|treeid)"""
_KNOWN = _any_of(
    _MODELLED, _REFUSED, _LISTED_BY_NAME, _OF_CONTACTS_AND_STOPS, _OF_THE_SIMULATOR, _MOVING_NOTHING, _DERIVED
)
_KNOWN_FLAGS = _any_of(
    "mjDSBL_(SPRING|DAMPER|GRAVITY|CLAMPCTRL|ACTUATION|CONSTRAINT|EQUALITY|FRICTIONLOSS|LIMIT|CONTACT)",
    "mjDSBL_(WARMSTART|FILTERPARENT|REFSAFE|SENSOR|MIDPHASE|EULERDAMP|AUTORESET|NATIVECCD|ISLAND|MULTICCD)",
    "mjENBL_(OVERRIDE|ENERGY|FWDINV|INVDISCRETE|DIAGEXACT|IPC|SPECULATIVE|PRIMALNOSLIP)",
)
_KINDS = {"body": "body", "jnt": "joint", "dof": "joint", "geom": "geom", "site": "site", "actuator": "actuator"}
_IN_WORDS = {
    "dof_dampingpoly": "nonlinear damping in the joints",
    "jnt_stiffnesspoly": "nonlinear stiffness in the joints",
    "jnt_springyield": "the yielding of the springs in the joints",
    "actuator_damping": "damping in the actuators",
    "actuator_dampingpoly": "nonlinear damping in the actuators",
    "actuator_armature": "the armature of the actuators",
    "actuator_delay": "the delay of the actuators",
}


def unaccounted(model: Any) -> dict[str, list[str]]:
    """A phrase for each field, with the names of the parts that use it."""
    found, settings, plain = dict[str, list[str]](), list(_flags(model)), dict(_fields(_plain_model()))
    for field, values in _fields(model):
        if _KNOWN.fullmatch(field):
            continue
        usual, prefix = np.asarray(plain.get(field, ())), field.partition("_")[0]
        if prefix in _KINDS and usual.size and np.shape(values)[1:] == usual.shape[1:]:
            rows = np.flatnonzero((values != usual[-1]).any(tuple(range(1, usual.ndim))))
            parts = dict.fromkeys((model.dof_jntid[rows] if prefix == "dof" else rows).tolist())
            found[_IN_WORDS.get(field, f"MuJoCo's {field} of")] = [name_of(model, _KINDS[prefix], k) for k in parts]
        elif np.size(values) and not np.array_equal(values, usual):
            settings.append(field)
    return found | {"MuJoCo's": settings}


@cache
def _plain_model() -> Any:
    return mujoco_package().MjModel.from_xml_string(_PLAIN)


def _fields(model: Any) -> Iterator[tuple[str, Any]]:
    """Without the model's sizes, since what they count is in its arrays."""
    for prefix, owner in (("", model), ("opt.", model.opt)):
        for name in dir(owner):
            if not name.startswith("_") and not callable(value := getattr(owner, name)):
                is_size = owner is model and name.startswith("n") and isinstance(value, int)
                yield from () if is_size else [(prefix + name, value)]


def _flags(model: Any) -> Iterator[str]:
    mujoco = mujoco_package()
    for bits, flags in ((mujoco.mjtDisableBit, model.opt.disableflags), (mujoco.mjtEnableBit, model.opt.enableflags)):
        for name in (bits(1 << place).name for place in range(31) if flags >> place & 1):
            if not _KNOWN_FLAGS.fullmatch(name):
                yield f"flag {name.partition('_')[2].lower()}"
