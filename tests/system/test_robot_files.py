"""What a robot's file says is modelled, listed or refused."""

import sys
from types import SimpleNamespace

import mujoco
import numpy as np
import pytest

import neurosee
from neurosee.system.robots.fields import unaccounted
from tests import drawn_robots
from tests.system.test_robots import URDFS, largest_gap, quietly

URDF = """<robot name="rig"><link name="stand"/>
<link name="boom"><inertial><origin rpy="0 0 0"/><mass value="2"/>
  <inertia ixx=".3" iyy=".4" izz=".5" ixy="0" ixz="0" iyz="0"/></inertial></link>
<joint name="luff" type="revolute"><parent link="stand"/><child link="boom"/><axis xyz="1 0 0"/>
  <limit lower="-1" upper="2" effort="7" velocity="3"/></joint>
<link name="hook"></link>
<joint name="weld" type="fixed"><parent link="boom"/><child link="hook"/><origin xyz="0 .6 0"/></joint></robot>"""
MJCF = """<mujoco><compiler angle="radian"/><option/><asset/><worldbody><site name="post"/>
<body name="boom"><joint name="luff" axis="1 0 0" range="-2 2"/><site name="root" pos="0 .1 0"/>
  <inertial mass="2" pos="0 0 0" diaginertia=".3 .4 .5"/>
  <body name="jaw" pos="0 .6 0"><joint name="bite" type="slide"/><site name="tooth"/>
    <inertial mass="1" pos="0 0 0" diaginertia=".01 .01 .01"/></body></body></worldbody>
<actuator><motor name="winch" joint="luff" ctrlrange="-2 2"/></actuator></mujoco>"""
BOX = '<collision><geometry><box size=".1 .1 .1"/></geometry></collision>'
MESH = '<collision><geometry><mesh filename="package://rig/hook.stl"/></geometry></collision>'
WEIGHS = '<mujoco><compiler inertiafromgeom="true"/></mujoco></robot>'
TENDONS = """<tendon><fixed name="jaws"><joint joint="bite" coef="1"/></fixed>
<fixed name="both"><joint joint="bite" coef="1"/><joint joint="luff" coef="1"/></fixed>
<spatial name="along"><site site="root"/><site site="tooth"/></spatial>
<spatial name="stay"><site site="post"/><site site="tooth"/></spatial></tendon><actuator>"""
FREE = [-np.inf, np.inf]


@pytest.fixture
def made(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # MuJoCo writes its warnings to a file

    def make(text, changes=(), joints=("luff",), encoding="utf-8", name="rig.xml", dt=0.02):
        for old, new in dict(changes).items():
            assert old in text
            text = text.replace(old, new)
        (tmp_path / name).write_bytes(text.encode(encoding))
        return quietly(tmp_path / name, dt, joints)

    return make


def acceleration(robot, u, x=(0, 0), **parameters):
    return robot.rates(np.array(x, float), np.array([u], float), **parameters)[1]


@pytest.mark.parametrize("kind", [drawn_robots.Mjcf, drawn_robots.Urdf])
def test_drawn_mechanisms_move_as_in_mujoco(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed in range(50):
        assert drawn_robots.errors(kind(seed), tmp_path).max() < 1e-9, seed


@pytest.mark.parametrize("settings", ["", '<mujoco><compiler boundmass=".001"/></mujoco>'])
def test_a_payload_sits_at_its_frame(made, settings):
    robot = made(URDF, {"</robot>": f"{settings}</robot>"})
    assert acceleration(robot, 0, **{"hook.mass": 3}) == pytest.approx(-3 * 9.81 * 0.6 / (0.3 + 3 * 0.6**2))
    assert robot.parameters["hook.com"].tolist() == [0, 0, 0]


def test_a_payload_sits_at_a_frame_whose_least_mass_is_scaled(made):
    jaw = '<inertial mass="1" pos="0 0 0" diaginertia=".01 .01 .01"/>'
    changes = {jaw: '<geom size=".01" mass="0"/>', '<joint name="bite" type="slide"/>': ""}
    robot = made(MJCF, changes | {'angle="radian"': 'boundmass=".01" settotalmass="4.02"'})
    assert acceleration(robot, 0, **{"jaw.mass": 3}) == pytest.approx(-3 * 9.81 * 0.6 / (0.6 + 3 * 0.6**2))


@pytest.mark.parametrize("other", [0, 0.5])
def test_a_negative_gravity_compensation_acts_as_in_mujoco(made, other):
    robot = made(MJCF, {'"jaw"': '"jaw" gravcomp="-1"', '"boom"': f'"boom" gravcomp="{other}"'}, None)
    assert largest_gap(robot, mujoco.MjModel.from_xml_path("rig.xml")) < 1e-9


def test_a_urdfs_own_entities_are_expanded(made):
    robot = made(f"""<!DOCTYPE robot [<!ENTITY oil '<dynamics damping="5"/>'>]>{URDF}""", {"<limit": "&oil;<limit"})
    assert robot.parameters["luff.damping"] == 5


def test_joints_may_be_an_array(made):
    assert made(MJCF, joints=np.array(["bite", "luff"])).state_names[:2] == ["bite [m]", "luff [rad]"]


@pytest.mark.parametrize("joints", [{"luff", "bite"}, 3, [["luff"]]], ids=["a set", "a number", "nested"])
def test_joints_that_are_no_list_of_names_are_refused(made, joints):
    with pytest.raises(neurosee.InputError, match="joint"):
        made(MJCF, joints=joints)


def test_a_payload_on_the_kukas_tool_weighs_at_the_tool():
    robot = quietly(URDFS / "kuka_description/kuka_kr210/urdf/kr210l150.urdf", 0.01)
    x = np.append(np.linspace(0.2, 0.9, 6), np.zeros(6))
    heights = robot.position("tool0", x + 1e-6 * np.vstack([np.eye(6, 12), -np.eye(6, 12)]))[:, 2]
    holding = 50 * 9.81 * (heights[:6] - heights[6:]) / 2e-6
    unloaded = np.array([robot.rates(x, u)[6:] for u in np.eye(7, 6)])
    own = np.linalg.solve((unloaded[:6] - unloaded[6]).T, -unloaded[6])
    assert robot.rates(x, own + holding, **{"tool0.mass": 50}) == pytest.approx(0, abs=1e-5)


def test_a_urdfs_inertia_is_turned_by_its_rpy(made):
    assert acceleration(made(URDF, {'rpy="0 0 0"': f'rpy="0 0 {np.pi / 2}"'}), 1) == pytest.approx(1 / 0.4)


def test_a_urdfs_principal_moments_begin_with_the_largest(made):
    assert (robot := made(URDF)).parameters["boom.inertia"] == pytest.approx([0.5, 0.4, 0.3])
    assert acceleration(robot, 1, **{"boom.inertia": np.array([0.5, 0.4, 0.25])}) == pytest.approx(4)


@pytest.mark.parametrize("rule", ["true", "auto"])
def test_a_urdf_may_ask_for_inertias_from_its_shapes(made, rule):
    robot = made(
        URDF,
        {'></link>\n<joint name="weld': f'>{BOX}</link><joint name="weld', "</robot>": WEIGHS.replace("true", rule)},
    )
    assert robot.parameters["hook.mass"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("old", "new", "limits"),
    [
        ('lower="-1"', "", [[0, 2], [-3, 3], [-7, 7]]),
        ('upper="2"', "", [[-1, 0], [-3, 3], [-7, 7]]),
        ("revolute", "continuous", [FREE, [-3, 3], [-7, 7]]),
        ('effort="7" velocity="3"', 'effort="-1" velocity="-1"', [[-1, 2], FREE, FREE]),
    ],
)
def test_a_urdfs_limits_are_read_as_the_format_says(made, old, new, limits):
    robot = made(URDF, {old: new})
    assert [*robot.state_limits.tolist(), *robot.action_limits.tolist()] == limits


@pytest.mark.parametrize(
    ("before", "inside", "encoding"),
    [
        ("", '<gazebo><sensor:ray name="eye"/></gazebo>', "utf-8"),
        ("", '<!-- a -- b --><material name="black&white">&nbsp; & so on</material>', "utf-8"),
        ("", "<!-- 90° -->", "latin-1"),
        ('\n<?xml version="1.0" encoding="GB2312"?>', "<!-- 机器人 -->", "gb2312"),
        ("", "<gazebo><sensor:ray/></gazebo>" * 150, "utf-8"),
        ("", "", "utf-16"),
        ("", "", "utf-8-sig"),
    ],
    ids=lambda value: value[:16],
)
def test_a_urdf_need_not_be_strict_xml_in_utf_8(made, before, inside, encoding):
    robot = made(before + URDF, {'<link name="stand"/>': f'{inside}<link name="stand"/>'}, encoding=encoding)
    assert robot.action_limits.tolist() == [[-7, 7]]
    assert acceleration(robot, 3) == pytest.approx(10)


def test_a_urdf_may_have_a_default_namespace(made):
    assert made(URDF, {"<robot ": '<robot xmlns="http://www.ros.org" '}).action_limits.tolist() == [[-7, 7]]


def test_a_file_of_any_name_finds_what_it_includes(made, tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts/rig.xml").write_text(MJCF)
    assert made('<mujoco><include file="rig.xml"/></mujoco>', name="parts/scene.mjcf").action_names == ["winch"]
    assert made('<mujoco><include file="parts/rig.xml"/></mujoco>').action_names == ["winch"]


@pytest.mark.parametrize(
    ("text", "old", "new", "words"),
    [
        (URDF, "<limit", '<mimic joint="weld"/><limit', "mimic joints luff"),
        (URDF, "<limit", '<safety_controller k_velocity="1"/><limit', "<safety_controller> of luff"),
        (URDF, "<limit", '<dynamics stiffness="3"/><limit', "<dynamics stiffness> of luff"),
        (URDF, "<limit", '<limit effort="1" upper="1"/><limit', "second <limit> of luff"),
        (URDF, "<limit", '<limit jerk="9"', "<limit jerk> of luff"),
        (URDF, "<mass", "<slosh/><mass", "<slosh> of boom"),
        (URDF, "</robot>", '<transmission name="t"><joint name="luff"/></transmission></robot>', "ssion> of luff"),
        (URDF, "</robot>", '<ros2_control><joint name="luff"/></ros2_control></robot>', "<ros2_control> of luff"),
        (URDF, "</robot>", '<gazebo reference="boom"/></robot>', "<gazebo> of boom"),
        (URDF, "</robot>", "<mujoco><equality/></mujoco></robot>", "<equality> of the robot"),
        (URDF, "</robot>", '<mujoco><option density="1"/></mujoco></robot>', "the fluid's density"),
        (URDF, 'lower="-1" upper="2"', 'lower="0" upper="0"', "empty ranges of the joints luff"),
        (URDF, '"hook"></link>', f'"hook">{MESH}</link>', "no <inertial>: hook"),
        (URDF, "</inertial>", f"</inertial>{MESH}", "contacts of the bodies boom"),
        (MJCF, 'range="-2 2"/><site', 'range="-2 2" margin=".1"/><site', "stops push on the joints luff"),
        (MJCF, 'name="luff"', 'name="luff" damping="1 2"', "nonlinear damping in the joints luff"),
        (MJCF, 'name="winch"', 'name="winch" armature="1"', "the armature of the actuators winch"),
        (MJCF, 'name="winch"', 'name="winch" delay=".1" nsample="9"', "the delay of the actuators winch"),
        (MJCF, "<option/>", '<option><flag sleep="enable"/></option>', "MuJoCo's flag sleep"),
    ],
    ids=lambda value: value[:16],
)
def test_what_is_not_modelled_is_listed(made, text, old, new, words):
    assert not made(text, joints=None).omitted
    assert words in "; ".join(made(text, {old: new}, None).omitted)


class Later(SimpleNamespace):
    """A model or its options, with more fields, as a later MuJoCo may have."""

    def __init__(self, original, **more):
        super().__init__(**{name: getattr(original, name) for name in dir(original) if name[0] != "_"} | more)


def test_a_field_that_nothing_knows_is_listed():
    model = mujoco.MjModel.from_xml_string(MJCF)
    later = Later(model, jnt_backlash=np.array([0, 0.1]), magnet_pos=np.ones((1, 3)), opt=Later(model.opt, tide=1.0))
    assert not any(unaccounted(model).values())
    assert unaccounted(later)["MuJoCo's"] == ["jnt_backlash", "magnet_pos", "opt.tide"]


@pytest.mark.parametrize(
    ("text", "changes", "words"),
    [
        (URDF, {"</robot>": ""}, "is damaged: at line 7"),
        (URDF, {"</robot>": "<!-- a -- b -->" * 150}, "is damaged: at line 7"),
        (URDF, {'effort="7"': 'effort="nan"'}, "effort limit of the joint 'luff' is not a number"),
        (URDF, {'upper="2"': 'upper="2,5"'}, "upper limit of the joint 'luff' is not a number"),
        (URDF, {'"hook"></link>': f'"hook">{MESH}</link>', "</robot>": WEIGHS}, "Meshes give the inertias of hook"),
        (URDF, {"<robot ": '<!DOCTYPE robot [<!ENTITY arm SYSTEM "arm.xml">]><robot '}, "entity arm from arm.xml"),
        (MJCF, {'name="jaw"': 'name="jaw" quat="nan 0 0 1"'}, "not finite, in what MuJoCo calls body_quat"),
        (MJCF, {"<option/>": '<option gravity="0 0 inf"/>'}, "not finite, in what MuJoCo calls opt.gravity"),
        (MJCF, {MJCF: "solid"}, "is not XML"),
        (MJCF, {MJCF: ""}, "is not XML"),
        (MJCF, {'name="luff"': 'name="luff" damping="inf"'}, "luff.damping as inf"),
        (MJCF, {"<actuator>": TENDONS + '<motor name="pull" tendon="both"/>'}, "'pull' acts through a tendon"),
        (MJCF, {"<actuator>": TENDONS + '<motor name="pull" tendon="stay"/>'}, "'pull' acts through a tendon"),
        (MJCF, {"<actuator>": '<actuator><motor name="jet" site="post" refsite="tooth"/>'}, "through a site"),
    ],
    ids=lambda value: str(value)[:16],
)
def test_what_cannot_be_read_is_refused_with_its_cause(made, text, changes, words):
    with pytest.raises(neurosee.InputError, match=words):
        made(text, changes)


def test_names_that_mujoco_cannot_decode_are_refused(made):
    with pytest.raises(neurosee.InputError, match="save it as UTF-8"):
        made(MJCF, {"winch": "绞车"}, encoding="gb2312")


def test_an_old_or_missing_package_is_named_with_the_command(made, monkeypatch):
    monkeypatch.setattr(mujoco, "__version__", "3.13.0")
    with pytest.raises(neurosee.InputError, match=r"MuJoCo 3\.14 or later.*pip install"):
        made(URDF)
    monkeypatch.setitem(sys.modules, "lxml", None)
    with pytest.raises(neurosee.InputError, match=r"pip install 'neurosee\[robots\]'"):
        made(URDF)


@pytest.mark.parametrize("held", ['<position tendon="jaws"/>', '<motor tendon="along"/>', '<motor site="post"/>'])
def test_an_actuator_that_moves_only_what_is_held_is_passed_over(made, held):
    robot = made(MJCF, {"<actuator>": TENDONS + held})
    assert robot.action_names == ["winch"]
    assert acceleration(robot, 1) == acceleration(made(MJCF), 1)


def test_meshes_are_needed_only_for_inertias(made):
    assets = """<asset><mesh file="absent/shell.stl"/><texture name="paint" type="2d" file="absent.png"/>
    <material name="painted" texture="paint"/><hfield name="ground" file="absent.png" size="1 1 1 1"/></asset>"""
    changes = {"<asset/>": assets, '<site name="post"/>': '<body><geom type="mesh" mesh="shell"/></body>'}
    changes["<worldbody>"] = '<worldbody><geom type="hfield" hfield="ground"/>'
    changes['<site name="tooth"/>'] = '<geom name="cover" type="mesh" mesh="shell" material="painted"/>'
    robot = made(MJCF, changes, None)
    assert robot.omitted == ("contacts of the bodies jaw",)
    assert np.array_equal(*(each.rates(np.ones(4), np.ones(1)) for each in (robot, made(MJCF, joints=None))))
    with pytest.raises(neurosee.InputError, match="unknown body, site or geom 'cover'"):
        robot.position("cover", np.zeros(4))
    with pytest.raises(neurosee.InputError, match=r"shell\.stl.*Meshes give the inertias of jaw"):
        made(MJCF, changes | {'<inertial mass="1" pos="0 0 0" diaginertia=".01 .01 .01"/>': ""})


def test_unnamed_parts_take_no_name_that_is_in_use(made):
    changes = {'<body name="boom">': "<body>", "jaw": "body1", 'name="luff" ': "", 'joint="luff"': 'joint="joint0"'}
    robot = made(
        MJCF, changes | {"bite": "joint0", "winch": "actuator1", "</act": '<motor joint="joint0"/></act'}, None
    )
    assert (robot.parameters["body1_.mass"], robot.parameters["body1.mass"]) == (2, 1)
    assert robot.action_names == ["actuator1", "actuator1_"]
    assert largest_gap(robot, mujoco.MjModel.from_xml_path("rig.xml")) < 1e-9


def test_a_servos_gain_is_its_kp(made):
    robot = made(MJCF, {"<motor": '<position kp="30" kv="2"', "<option/>": '<option gravity="0 0 0"/>'})
    for name in ("winch.kp", "winch.gain"):
        assert acceleration(robot, 0.5, (0.4, 1), **{name: 50, "winch.kv": 3}) == pytest.approx((5 - 3) / 0.67)
    with pytest.raises(neurosee.InputError, match="are one parameter"):
        acceleration(robot, 0, **{"winch.kp": 1, "winch.gain": 1})


def problem_of(robot, ranges, half_width):
    prior = neurosee.ParametricPrior(robot, ranges, half_width)
    return neurosee.Problem(state_limits=[(-1.5, 1.5), (-3, 3)], action_limits=robot.action_limits, prior=prior)


def test_ranges_of_a_servo_and_of_friction_are_traced_and_bound_the_step(made):
    robot = made(MJCF, {"<motor": '<position kp="10" kv="1"'}, dt=0.01)
    ranges = {"winch.kp": (8, 12), "winch.kv": (0.5, 1.5), "luff.frictionloss": (0.05, 0.2)}
    problem, rng = problem_of(robot, ranges, 1e-6), np.random.default_rng(0)
    low, high = problem.prior.bounds(*(pairs := problem.probe(32)))
    assert problem.prior.step.function.untraced is problem.prior.step.integration.obstacle is None
    for _ in range(3):
        step = robot(*pairs, **{name: rng.choice(ends) for name, ends in ranges.items()})
        assert ((low <= step) & (step <= high)).all()


def test_a_step_that_is_too_long_for_a_stiff_servo_is_blamed(made):
    changes = {"<motor": '<position kp="12000" kv="1200" forcerange="-80 80"', "<option/>": '<option gravity="0 0 0"/>'}
    with pytest.raises(neurosee.InputError, match=r"dt=0\.02 is too long.*a safe start at dt=0\.00"):
        neurosee.check_problem(problem_of(made(MJCF, changes), {"jaw.mass": (0.9, 1.1)}, [1e-4, 1e-2]))
