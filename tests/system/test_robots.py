"""A Robot against MuJoCo."""

import pickle
import warnings
from importlib.resources import files
from xml.etree import ElementTree

import mujoco
import numpy as np
import pytest

import neurosee
from neurosee.errors import PromiseWarning

ASSETS, URDFS = files("gymnasium") / "envs/mujoco/assets", files("rtbdata") / "xacro"
TREE = """<mujoco><option gravity="1 -2 -9"/><worldbody><body name="base" pos="0 0 1" euler="10 20 30">
<body name="arm" pos=".1 .2 0" euler="0 40 5" gravcomp=".5">
  <joint name="turn" axis="1 2 3" pos=".1 0 .2" ref="20" stiffness="3" springref="-10" damping=".2" armature=".05"
         range="-60 90" actuatorfrcrange="-1 2"/>
  <joint name="push" type="slide" axis="0 1 1" ref=".1" stiffness="2"/>
  <geom type="box" size=".1 .2 .05" pos=".1 0 .1" euler="5 6 7" contype="0" conaffinity="0"/>
  <body name="fixed" pos="0 .3 0" euler="90 0 0"><inertial mass="2" pos="0 .1 0" fullinertia="1 1.2 .9 .1 .05 .2"/>
    <body name="left" pos=".2 0 0"><joint name="wave" axis="0 1 0"/><site name="tip" pos=".3 .1 0"/>
      <inertial mass="1" pos=".1 0 0" diaginertia=".1 .2 .15"/></body>
    <body name="right"><joint name="reach" type="slide" axis="1 0 0" damping="1"/>
      <inertial mass=".5" pos="0 0 .1" diaginertia=".1 .1 .1"/></body></body></body></body></worldbody>
<actuator><motor name="main" joint="turn" gear="3" ctrlrange="-1 1"/><motor joint="turn" gear="-1"/>
  <position joint="push" kp="5" kv="1" gear="2" forcerange="-3 3"/><velocity joint="wave" kv="2"/>
</actuator></mujoco>"""


@pytest.fixture
def tree(tmp_path):
    (tmp_path / "tree.xml").write_text(TREE)
    return tmp_path / "tree.xml"


def quietly(*arguments, **more):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PromiseWarning)
        return neurosee.Robot(*arguments, **more)


def largest_gap(robot, model, dofs=None, **parameters):
    """In acceleration, where nothing touches. MuJoCo's other joints must not bear on `dofs`."""
    model.opt.disableflags |= mujoco.mjtDisableBit.mjDSBL_CONSTRAINT
    data, rng, dofs, gaps = mujoco.MjData(model), np.random.default_rng(0), dofs or list(range(model.nv)), []
    for _ in range(20):
        x, u = rng.uniform(-2, 2, 2 * len(dofs)), rng.uniform(*robot.action_limits.clip(-2, 2).T)
        data.qpos[dofs], data.qvel[dofs] = np.split(x, 2)
        (data.ctrl if model.nu else data.qfrc_applied)[:] = u
        mujoco.mj_forward(model, data)
        gaps.append(np.abs(robot.rates(x, u, **parameters) - np.append(data.qvel[dofs], data.qacc[dofs])).max())
    return max(gaps)


@pytest.mark.parametrize("name", ["inverted_pendulum", "inverted_double_pendulum", "reacher", "pusher_v5", "hopper"])
def test_it_accelerates_as_mujoco_does(name):
    path = str(ASSETS / f"{name}.xml")
    assert largest_gap(quietly(path, 0.02), mujoco.MjModel.from_xml_path(path)) < 1e-8


def test_an_arms_urdf_is_read_without_its_meshes():
    path = URDFS / "kuka_description/kuka_kr210/urdf/kr210l150.urdf"
    root = ElementTree.parse(path).getroot()
    for link in root.findall("link"):
        for shape in (*link.findall("visual"), *link.findall("collision")):
            link.remove(shape)
    robot, limit = quietly(path, 0.01), root.find("joint/limit").attrib
    assert largest_gap(robot, mujoco.MjModel.from_xml_string(ElementTree.tostring(root, "unicode"))) < 1e-8
    assert robot.state_limits[[0, 6], 1] == pytest.approx([float(limit["upper"]), float(limit["velocity"])])
    assert np.isinf(robot.action_limits).all() and float(limit["effort"]) == 0
    assert robot.position("tool0", np.zeros((1, 12))) == pytest.approx(np.array([[2.08, 0, 1.945]]), abs=2e-3)


def test_a_tree_with_every_feature_and_other_parameters(tree):
    robot, model = neurosee.Robot(tree, 0.01), mujoco.MjModel.from_xml_string(TREE)
    assert largest_gap(robot, model) < 1e-8 and not robot.omitted
    given = {"left.mass": 3.0, "fixed.com": np.array([0.1, 0.2, 0.3]), "arm.inertia": np.array([0.2, 0.3, 0.4])}
    given |= {"turn.damping": 0.7, "wave.armature": 0.3, "reach.stiffness": 2.0, "main.gear": 0.5, "main.gain": 1.5}
    assert largest_gap(robot, model, **given) > 0.1
    model.body("left").mass, model.body("fixed").ipos, model.body("arm").inertia = list(given.values())[:3]
    model.joint("turn").damping, model.joint("wave").armature, model.joint("reach").stiffness = 0.7, 0.3, 2
    model.actuator("main").gear[0], model.actuator("main").gainprm[0] = 0.5, 1.5
    mujoco.mj_setConst(model, mujoco.MjData(model))
    assert largest_gap(robot, model, **given) < 1e-8


def test_states_follow_the_order_of_the_joints_that_are_given(tree):
    robot = neurosee.Robot(tree, 0.01, ["reach", "turn", "wave", "push"])
    model, x = mujoco.MjModel.from_xml_string(TREE), np.arange(8.0) / 9
    assert largest_gap(robot, model, [3, 0, 2, 1]) < 1e-8
    assert robot.state_limits[1] == pytest.approx(np.radians([-60, 90])) and np.isinf(robot.state_limits[0]).all()
    assert robot.state_names[0] == "reach [m]" and robot.action_limits[0].tolist() == [-1, 1]
    (data := mujoco.MjData(model)).qpos[[3, 0, 2, 1]] = x[:4]
    mujoco.mj_forward(model, data)
    assert robot.position("tip", x) == pytest.approx(data.site("tip").xpos)
    assert robot.position("right", x[None])[0] == pytest.approx(data.body("right").xpos)


def test_a_joint_that_is_left_out_is_held_and_named(tree):
    with pytest.warns(PromiseWarning, match="the motion of the held joints push"):
        robot = neurosee.Robot(tree, 0.01, ["turn", "wave", "reach"])
    lines = [line for line in TREE.splitlines() if 'name="push"' not in line]
    welded = "\n".join(lines).replace('<position joint="push" kp="5" kv="1" gear="2" forcerange="-3 3"/>', "")
    assert largest_gap(robot, mujoco.MjModel.from_xml_string(welded)) < 1e-8


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('name="wave" ', 'name="wave" frictionloss="1" ', "is given a range) in the joints wave"),
        ("<option ", '<option viscosity="1" ', "the fluid's viscosity"),
        ("<actuator>", '<tendon><fixed name="belt"><joint joint="wave" coef="1"/></fixed></tendon><actuator>', "belt"),
        ("<actuator>", '<equality><joint name="gears" joint1="wave" joint2="turn"/></equality><actuator>', "gears"),
        ("<worldbody>", '<worldbody><geom size="1" contype="0"/>', None),
        ('contype="0" conaffinity="0"/>', '/><body name="ball"><geom size="1"/></body>', "contacts of the bodies arm"),
    ],
)
def test_what_is_left_out_is_listed_by_name(tree, old, new, words):
    tree.write_text(TREE.replace(old, new))
    omitted = quietly(tree, 0.01).omitted
    assert len(omitted) == bool(words) and all(words in each for each in omitted)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('axis="0 1 0"', 'type="ball"', "'wave' is a ball joint"),
        ('<velocity joint="wave" kv="2"/>', '<motor name="jet" site="tip"/>', "'jet' acts through a site"),
        ('<velocity joint="wave" kv="2"/>', '<general name="slow" joint="wave" dyntype="filter"/>', "'slow' has dyn"),
        ("</mujoco>", "", "MuJoCo cannot read"),
        (TREE, '<robot xmlns:xacro="http://ros.org/wiki/xacro"><xacro:arm/></robot>', "xacro macros"),
        (TREE, '<robot name="bare"><link name="a"/></robot>', "gives no link an <inertial>"),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(tree, old, new, words):
    tree.write_text(TREE.replace(old, new))
    with pytest.raises(neurosee.InputError, match=words):
        neurosee.Robot(tree, 0.01)


def reacher(ranges=None, **changes):
    robot = neurosee.Robot(ASSETS / "reacher.xml", dt=0.02, joints=["joint0", "joint1"])
    ranges = ranges or {"body1.mass": (0.02, 0.1), "joint0.damping": (0.4, 1.3), "joint0.armature": (0.8, 1.1)}
    stated = {"state_limits": [(-1, 1), (-2, 2), (-8, 8), (-8, 8)], "action_limits": robot.action_limits}
    stated["constraint"] = lambda x: robot.position("fingertip", x)[:, 1] - 0.15
    return neurosee.Problem(prior=neurosee.ParametricPrior(robot, ranges, 1e-3), **stated | changes)


def test_it_is_a_model_like_any_other(tmp_path):
    neurosee.check_problem(problem := reacher())
    assert problem.prior.step.function.untraced is problem.function("constraint").untraced is None
    problem.prior.save(tmp_path)
    for prior in (neurosee.load_prior(tmp_path), pickle.loads(pickle.dumps(problem.prior))):
        assert np.array_equal(
            problem.replace(prior=prior).prior.bounds(*problem.probe(4)), problem.prior.bounds(*problem.probe(4))
        )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: reacher({"body1.mas": (1, 2)}), "the nearest is 'body1.mass'"),
        (lambda: reacher({"body1.com": (1, 2)}), r"has shape \(3,\)"),
        (lambda: reacher(action_limits=[(-2, 2)] * 2), "beyond the robot's own limits"),
        (lambda: reacher(state_limits=[(-1, 1)] * 2), "the robot has 4 states"),
        (lambda: neurosee.Robot(ASSETS / "ant.xml", 0.1), "'root' is a free joint"),
        (lambda: neurosee.Robot(ASSETS / "reacher.xml", 0.1, ["jiont0"]), "the nearest is 'joint0'"),
        (lambda: neurosee.Robot(ASSETS / "reacher.xml", 0.1, ["target_x"]), "no actuator"),
        (lambda: neurosee.Robot("absent.xml", 0.1), "absent.xml: No such file"),
    ],
)
def test_a_mistake_is_named(make, words):
    with pytest.raises(neurosee.InputError, match=words):
        neurosee.check_problem(make())


def test_a_step_on_numbers_clips_the_action_to_its_limits():
    robot, x = reacher().prior.model.given, np.array([[0.3, -0.2, 1, 0]])
    beyond, at, inside = (robot(x, factor * robot.action_limits[None, :, 1]) for factor in (5, 1, 0.5))
    assert np.array_equal(beyond, at) and not np.allclose(at, inside)
