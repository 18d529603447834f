"""Drawn mechanisms, in MJCF and in URDF, and how far a `Robot` is from MuJoCo on them.

MuJoCo's side is compiled from a second file, which has the parameters' drawn values written in and the held joints
taken out.
"""

import copy
import warnings
from xml.etree.ElementTree import Element, SubElement, tostring

import mujoco
import numpy as np
from scipy.spatial.transform import Rotation

import neurosee
from neurosee.errors import PromiseWarning

STATES = 4


def text(value):
    return value if isinstance(value, str) else " ".join(map(repr, np.ravel(value).astype(float).tolist()))


def add(parent, tag, /, **attributes):
    return SubElement(parent, tag, {key: text(value) for key, value in attributes.items()})


class Drawn:
    """What the two formats share. `root` is the file, and `values` has the parameters that are given."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.joints, self.bodies, self.bare, self.motors, self.points = [], [], set(), {}, []
        self.draw()
        self.moving = self.joints[:1] + [name for name in self.joints[1:] if self.chance(0.8)]
        self.rng.shuffle(self.moving)

    def chance(self, share=0.5):
        return self.rng.random() < share

    def some(self, share=0.5, **attributes):
        return {key: value for key, value in attributes.items() if self.chance(share)}

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def size(self):
        return self.rng.uniform(0.2, 2)

    def vector(self, scale=0.4):
        return scale * (self.rng.uniform(-1, 1, 3) if self.chance(0.7) else np.eye(3)[self.rng.integers(3)])

    def moments(self):
        return self.rng.uniform(0.06, 0.1, 3)

    def tensor(self):
        """xx, yy, zz, xy, xz and yz."""
        return np.append(self.moments(), self.rng.uniform(-0.002, 0.002, 3) * self.chance())

    def ends(self):
        low, high = -self.size(), self.size()
        return self.pick((low, high), (low, high), (0, high), (low, np.inf), (-np.inf, high), (0, np.inf))

    def options(self, parent):
        self.off = self.some(0.2, **dict.fromkeys(("spring", "damper", "gravity", "clampctrl"), "disable"))
        option = add(parent, "option", **self.some(gravity=self.vector(10)))
        add(option, "flag", **self.off)
        return option

    def values(self, names):
        """Friction is always given, since it acts only then. A flag that is off would void a value in the file."""
        void = {"stiffness"} if "spring" in self.off else set()
        void |= {"damping"} if "damper" in self.off else set()
        wanted = [f"{body}.{key}" for body in self.bodies for key in ("mass", "com", "inertia")]
        wanted = [name for name in wanted if name in names]  # a body on the base has none
        wanted += [f"{joint}.{key}" for joint in self.moving for key in self.OF_JOINTS if key not in void]
        for motor, (joint, keys) in self.motors.items():
            wanted += [f"{motor}.{key}" for key in keys if joint in self.moving]
        share, makers = self.pick(0, 0.2, 0.7), {"com": self.vector, "inertia": self.moments}
        given = [name for name in wanted if self.chance(share)]
        given += [f"{joint}.frictionloss" for joint in self.moving if self.rubs(joint) or self.chance(0.1)]
        return {name: makers.get(name.partition(".")[2], self.size)() for name in given}

    def inertials(self, values):
        """For each body that has a value: its mass, centre, moments and principal axes, as a quaternion."""
        spec = mujoco.MjSpec.from_string(tostring(self.root, "unicode"))
        spec.compiler.fusestatic = False
        model = spec.compile()
        for name in self.bodies:
            if any(key.startswith(f"{name}.") for key in values):
                body = model.body(name)
                centre, axes = (np.zeros(3), [1, 0, 0, 0]) if name in self.bare else (body.ipos, body.iquat)
                stated = {"mass": body.mass, "com": centre, "inertia": body.inertia}
                yield name, *(values.get(f"{name}.{key}", value) for key, value in stated.items()), axes


class Mjcf(Drawn):
    OF_JOINTS = "damping", "stiffness", "armature"

    def draw(self):
        self.root = Element("mujoco")
        settings = self.some(0.3, angle="radian", eulerseq="ZYx", fusestatic="true", boundmass=0.01)
        add(self.root, "compiler", **settings)
        self.options(self.root).set("actuatorgroupdisable", "3")
        add(add(self.root, "default"), "joint", **self.some(0.3, damping=self.size(), armature=self.size()))
        parents, self.actuators = [add(self.root, "worldbody")], add(self.root, "actuator")
        for number in range(self.rng.integers(1, 7)):
            parent = self.pick(parents[-1], self.pick(*parents))
            parent = add(parent, "frame", **self.pose()) if self.chance(0.2) else parent
            parents.append(self.body(parent, f"body{self.pick(number, number + 1)}" + "x" * number))

    def pose(self):
        turns = {"euler": self.vector(90), "quat": self.rng.normal(size=4), "zaxis": self.vector()}
        return self.some(0.8, pos=self.vector(), **dict([self.pick(*turns.items())]))

    def body(self, parent, name):
        body = add(parent, "body", **self.pose(), **self.some(0.3, gravcomp=self.size()))
        if self.chance(0.85):
            body.set("name", name)
            self.bodies.append(name)
            self.points.append(("body", name))
        count = self.pick(0, 0, 1, 1, 1, 2) if self.joints else 1
        for _ in range(count):
            self.joint(body, f"joint{len(self.joints)}", count > 1)
        kind = self.pick("diagonal", "full", "shapes", *["bare", "bare", "massless shape"] * (count == 0))
        if kind == "diagonal":
            turn = self.some(quat=self.rng.normal(size=4))
            add(body, "inertial", mass=self.size(), pos=self.vector(), diaginertia=self.moments(), **turn)
        elif kind == "full":
            add(body, "inertial", mass=self.size(), pos=self.vector(), fullinertia=self.tensor())
        elif kind != "shapes":
            self.bare.add(name)
        for number in range(self.pick(1, 2) * (kind != "bare")):
            weight = {"mass": 0} if kind == "massless shape" else self.pick({"mass": self.size()}, {"density": 50})
            shape = {"type": self.pick("box", "capsule", "ellipsoid"), "size": 2 * self.moments()}
            add(body, "geom", name=f"{name}shape{number}", **shape, **weight, **self.pose())
            self.points.append(("geom", f"{name}shape{number}"))
        add(body, "site", name=f"{name}site", **self.pose())
        self.points.append(("site", f"{name}site"))
        return body

    def joint(self, body, name, has_company):
        given = self.some(pos=self.vector(), ref=self.size(), springref=self.size(), range=(-self.size(), self.size()))
        given |= self.some(**{key: self.size() for key in self.OF_JOINTS})
        given |= self.some(0.25, actuatorfrcrange=self.ends(), frictionloss=self.size())
        given |= {} if "actuatorfrcrange" in given else self.some(0.3, actuatorgravcomp="true")
        given |= {"armature": self.size()} if has_company else {}  # two joints of one body may share an axis
        add(body, "joint", name=name, type=self.pick("hinge", "hinge", "slide"), axis=self.vector(), **given)
        for number in range(self.pick(0, 1, 1, 2) if self.joints else 1):
            self.actuator(f"{name}motor{number}", name)
        self.joints.append(name)

    def actuator(self, name, joint):
        general = {"gainprm": self.size(), "biastype": self.pick("none", "affine"), "biasprm": self.vector(2)}
        tag, given, keys = self.pick(
            ("motor", {}, ()),
            ("position", {"kp": 5 * self.size()} | self.some(kv=self.size()), (self.pick("kp", "gain"), "kv")),
            ("velocity", {"kv": self.size()}, (self.pick("kv", "gain"),)),
            ("general", general, ("gain",)),
        )
        given |= self.some(gear=self.pick(-1, 1) * self.size(), ctrlrange=self.ends(), forcerange=self.ends())
        if self.motors and self.chance(0.1):
            given["group"] = "3"
        else:
            self.motors[name] = joint, ("gear", *keys)
        add(self.actuators, tag, name=name, **{self.pick("joint", "jointinparent"): joint}, **given)

    def rubs(self, joint):
        return "frictionloss" in self.root.find(f".//joint[@name='{joint}']").attrib

    def written_in(self, values):
        root = copy.deepcopy(self.root)
        root.find("compiler").set("fusestatic", "false")  # a fused body has no place to compare
        for name, mass, centre, moments, axes in self.inertials(values):
            body = root.find(f".//body[@name='{name}']")
            body[:] = [part for part in body if part.tag != "inertial"]
            add(body, "inertial", mass=mass, pos=centre, diaginertia=moments, quat=axes)
        for full_name, value in values.items():
            name, key = full_name.split(".")
            if (part := root.find(f".//*[@name='{name}']")).tag != "body":
                gain = {"position": "kp", "velocity": "kv", "general": "gainprm"}.get(part.tag)
                part.set(gain if key == "gain" else key, text(value))
        held = set(self.joints) - set(self.moving)
        for parent in root.iter():
            parent[:] = [part for part in parent if not held & {*map(part.get, ("name", "joint", "jointinparent"))}]
        return root

    def command(self, data, robot, u, values):
        """An actuator that is off gets a command too, which must do nothing."""
        data.ctrl[:] = 1
        for name, value in zip(robot.action_names, u, strict=True):
            data.actuator(name).ctrl = value

    def limits(self, model):
        free = -np.inf, np.inf
        positions = [joint.range if joint.limited else free for joint in map(model.joint, self.moving)]
        motors = [model.actuator(name) for name, (joint, _) in self.motors.items() if joint in self.moving]
        actions = [each.ctrlrange if each.ctrllimited and "clampctrl" not in self.off else free for each in motors]
        return positions + [free] * len(positions), actions


class Urdf(Drawn):
    OF_JOINTS = ("damping",)

    def draw(self):
        self.root, self.stated = Element("robot", name="drawn"), {}
        settings, self.weighs = add(self.root, "mujoco"), self.chance(0.2)
        add(settings, "compiler", **{"inertiafromgeom": "auto"} if self.weighs else {})
        self.options(settings)
        links = [add(self.root, "link", name=self.pick("base", "world")).get("name")]
        for number in range(self.rng.integers(1, 7)):
            kind = self.pick("revolute", "revolute", "continuous", "prismatic", *["fixed"] * 3 * bool(number))
            self.link(name := f"link{number}", kind)
            self.joint(f"joint{number}", kind, self.pick(links[-1], self.pick(*links)), name)
            links.append(name)
        self.root[:] = [self.root[index] for index in self.rng.permutation(len(self.root))]

    def origin(self, parent):
        if self.chance(0.9):
            add(parent, "origin", **self.some(0.8, xyz=self.vector(), rpy=self.vector(np.pi / 2)))

    def link(self, name, kind):
        link = add(self.root, "link", name=name)
        self.bodies.append(name)
        self.points.append(("body", name))
        if kind == "fixed" and self.chance():
            self.bare.add(name)
            return
        if not self.weighs or self.chance():
            self.origin(self.inertial(link, self.size(), self.tensor()))
        self.origin(collision := add(link, "collision"))
        add(add(collision, "geometry"), "box", size=2 * self.moments())

    @staticmethod
    def inertial(link, mass, tensor):
        add(inertial := add(link, "inertial"), "mass", value=mass)
        add(inertial, "inertia", **dict(zip(("ixx", "iyy", "izz", "ixy", "ixz", "iyz"), tensor, strict=True)))
        return inertial

    def joint(self, name, kind, parent, child):
        joint = add(self.root, "joint", name=name, type=kind)
        add(joint, "parent", link=parent)
        add(joint, "child", link=child)
        self.origin(joint)
        if kind == "fixed":
            return
        if self.chance(0.9):
            add(joint, "axis", xyz=self.vector(1))
        add(joint, "dynamics", **self.some(damping=self.size()), **self.some(0.25, friction=self.size()))
        ends = self.pick({"lower": -self.size(), "upper": self.size()}, {"lower": -self.size()}, {"upper": self.size()})
        most = {key: self.pick(self.size(), self.size(), 0, -1) for key in ("effort", "velocity")}
        add(joint, "limit", **ends, **most)
        place = (-np.inf, np.inf) if kind == "continuous" else (ends.get("lower", 0), ends.get("upper", 0))
        self.stated[name] = place, *((-each, each) if each > 0 else (-np.inf, np.inf) for each in most.values())
        self.joints.append(name)
        self.motors[name] = name, ("gear", "gain")

    def rubs(self, joint):
        return "friction" in self.root.find(f"joint[@name='{joint}']/dynamics").attrib

    def written_in(self, values):
        root = copy.deepcopy(self.root)
        root.find("mujoco/compiler").set("fusestatic", "false")
        for name, mass, centre, moments, axes in self.inertials(values):
            link = root.find(f"link[@name='{name}']")
            link[:] = []
            matrix = Rotation.from_quat(np.roll(axes, -1)).as_matrix()
            with warnings.catch_warnings(action="ignore"):  # at a gimbal lock, any of the angles will do
                angles = Rotation.from_matrix(matrix).as_euler("xyz")
            add(self.inertial(link, mass, [*moments, 0, 0, 0]), "origin", xyz=centre, rpy=angles)
        for name in self.joints:
            joint = root.find(f"joint[@name='{name}']")
            for key, attribute in (("damping", "damping"), ("frictionloss", "friction")):
                if f"{name}.{key}" in values:
                    joint.find("dynamics").set(attribute, text(values[f"{name}.{key}"]))
            if name not in self.moving:
                joint.set("type", "fixed")
        return root

    def command(self, data, robot, u, values):
        for name, value in zip(self.moving, u, strict=True):
            data.joint(name).qfrc_applied = value * values.get(f"{name}.gear", 1) * values.get(f"{name}.gain", 1)

    def limits(self, model):
        positions, efforts, speeds = zip(*(self.stated[name] for name in self.moving), strict=True)
        return positions + speeds, efforts


def errors(drawn, folder):
    """The largest in an acceleration, as a share of the largest acceleration or of 1; in a place; and in a limit."""
    (path := folder / "drawn.xml").write_bytes(tostring(drawn.root))
    with warnings.catch_warnings(action="ignore", category=PromiseWarning):
        robot = neurosee.Robot(path, 0.01, drawn.moving)
    values, rng, found = drawn.values(robot.parameters), drawn.rng, []
    model = mujoco.MjModel.from_xml_string(tostring(drawn.written_in(values), "unicode"))
    model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONTACT) | int(mujoco.mjtDisableBit.mjDSBL_LIMIT)
    model.dof_solref[:], model.opt.tolerance = (-1, -1e7), 0  # MuJoCo's friction is soft unless it is made this hard
    data, dofs = mujoco.MjData(model), [model.joint(name).dofadr[0] for name in drawn.moving]
    ours, theirs = np.vstack([robot.state_limits, robot.action_limits]), np.vstack(drawn.limits(model))
    in_limits = np.abs(np.arctan(ours) - np.arctan(theirs)).max()
    for _ in range(STATES):
        q, speeds = rng.uniform(-2, 2, len(dofs)), rng.uniform(0.1, 3, len(dofs)) * rng.choice([-1, 1], len(dofs))
        x, u = np.append(q, speeds), rng.uniform(*robot.action_limits.clip(-3, 3).T)
        data.qpos[dofs], data.qvel[dofs] = q, speeds
        drawn.command(data, robot, u, values)
        mujoco.mj_forward(model, data)
        gap = np.abs(robot.rates(x, u, **values) - np.append(speeds, data.qacc[dofs])).max()
        kind, name = drawn.pick(*drawn.points)
        in_place = np.abs(robot.position(name, x) - getattr(data, kind)(name).xpos).max()
        found.append([gap / max(1, np.abs(data.qacc).max()), in_place, in_limits])
    return np.max(found, 0)
