"""The unit that a name states, and how a value in one unit is written in another."""

import math
import re
from dataclasses import dataclass, field
from functools import cache
from tokenize import TokenError
from typing import Any, NamedTuple

import numpy as np

BRACKETED = re.compile(r"\s*[(\[](.*)[)\]]\s*$")
_TRAILING = re.compile(r"(?:[\s_/.]|(?<=[a-z])(?=[A-Z]))([^\W\d_]+|°)\s*$")
_TIMES = {
    1e-9: "ns nsec nanos nanosecond",
    1e-6: "us μs usec μsec micros microsec microsecond",
    1e-3: "ms msec millis millisec millisecond",
    1.0: "s sec second",
    60.0: "min minute",
    3600.0: "h hr hour",
    86400.0: "d day",
}
SECONDS_IN = {name + plural: size for size, names in _TIMES.items() for name in names.split() for plural in ("", "s")}
_BRACKETS = re.compile(r"\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\)|\{([^{}]*)\}|<([^<>]*)>")
_START = r"(?:[\s_/.,:-]|(?<=[a-z\d])(?=[A-Z°]))"
_PER = r"(?:/|[\s_]?(?i:per)[\s_]?|_|[pP](?=[sS])|(?=S))(?P<time>(?i:s|sec(?:ond)?|min(?:ute)?|h|hr|hour))"
_IN_A_NAME = re.compile(
    _START + r"(?P<unit>(?P<length>(?i:[mckuµ]m))"
    r"|(?i:deg_?[cf]|m?rad(?:ians?)?|deg(?:rees?)?|revs?|turns|rpm|rps|dps|[mk]ph|mps|kmh|pct|percent)"
    r"|°[CF]?|%|m[VAW]|k[NW]|m?Nm|[kM]?Pa|m?bar(?<!_bar)|psi(?<!_psi)|(?P<letter>[mVANWK]))"
    rf"(?:{_PER}(?P<squared>\^?2|²|[/_]s(?:ec)?)?)?(?=$|[\W\d_]|(?<=[a-z])[A-Z][a-z])"
)
# What may follow a unit and leave it one: an index, an axis, or a word for the kind of value.
_REMARKS = re.compile(
    r"(?i)(?:[\W\d_]|raw|filt(?:ered)?|meas(?:ured)?|est(?:imated?)?|cmd|ref|act(?:ual)?|avg|mean|val(?:ue)?|data"
    r"|left|right|[xyz](?![a-z]))*"
)
# As loggers write them, where Pint has no such name or means another unit by it.
_SPELLINGS = {
    "º": "°",
    r"(?<=[A-Za-z])[-.](?=[A-Za-z])": " ",
    r"(?<=[A-Za-z])(?=-?\d\b)": "^",
    r"\b([mk]?)Nm\b": r"\1N m",
    r"(?i)^(?:deg(?:rees?)?[ _]?|° ?)?c$": "degC",
    r"(?i)^(?:deg(?:rees?)?[ _]?|° ?)?f$": "degF",
    r"(?i)\brevs?\b": "turn",
    r"(?i)^dps$": "deg/s",
    r"(?i)^kmh$": "km/h",
    r"(?i)^pct$": "%",
    r"^-$": "dimensionless",
}
_FACTOR = re.compile(r"(\d+\.?\d*(?:e-?\d{1,2})?) +(?=[^\W\d])")
_TOWER = re.compile(r"[\d)²³]\s*(?:\^|\*\*)")  # Pint would work out 9^9^9


@dataclass(frozen=True)
class Unit:
    text: str
    certain: bool = field(default=True, compare=False)  # x_m may be a measured x, and x_cm_pos a centre of mass

    def __str__(self) -> str:
        return self.text


class Scale(NamedTuple):
    factor: float
    offset: float

    def apply(self, values: np.ndarray) -> np.ndarray:
        return self.factor * values + self.offset


SAME = Scale(1.0, 0.0)


def unit_of(name: str, units: dict[str, float]) -> str | None:
    """What stands in brackets, as in `t [ms]`; or one of `units` at the end, as in `t_ms`, `t/ms` or `timeMs`."""
    if bracketed := BRACKETED.search(name):
        return bracketed[1].strip().casefold().removeprefix("in ").rstrip(".") or None
    trailing = _TRAILING.search(name)
    word = trailing[1].casefold() if trailing else "°" if name.endswith("°") else name.casefold()
    # One letter says too little: t_d may be a delay, and theta_h a hip.
    return word if word in units and (len(word) > 1 or word in "s°") else None


def stated_unit(name: str) -> Unit | None:
    """In brackets, as in `tilt [deg] raw`; or a common one among its words, as in `tilt_deg[0]` or `rateDegPerSec`.

    Other text in brackets at its end is taken for a unit that is unknown.
    """
    texts = [("".join(each.groups("")).strip().removeprefix("in "), each.end()) for each in _BRACKETS.finditer(name)]
    texts = [(text, end) for text, end in texts if re.search(r"[^\d\s,]", text)]  # q[0] has an index
    if known := [text for text, _ in texts if _parsed(Unit(text)) is not None]:
        return Unit(known[-1])
    last = [
        Unit(text)
        for text, end in texts
        if _REMARKS.fullmatch(name, end) and not (text.isalpha() and _REMARKS.fullmatch(text))
    ]
    return last[-1] if last else _unit_among_words(_BRACKETS.sub(" ", name).rstrip())


def _unit_among_words(name: str) -> Unit | None:
    for found in reversed(list(_IN_A_NAME.finditer(name))):
        at_end, letter = bool(_REMARKS.fullmatch(name, found.end())), bool(found["letter"] and not found["time"])
        if letter and not at_end:
            continue
        at_end &= not name[found.end() :][:1].isdigit()  # which may be a power
        unit = found["unit"].lower() if found["length"] else found["unit"]  # nobody logs megametres
        per = f"/{found['time'].lower()}{'²' * bool(found['squared'])}" if found["time"] else ""
        return Unit(unit + per, certain=at_end and not letter)
    return None


@cache
def scale_between(unit: Unit, wanted: Unit) -> Scale | None:
    """None if they measure different things, or if one is unknown and they are not written alike."""
    if unit == wanted:
        return SAME
    given, other = _parsed(unit), _parsed(wanted)
    if given is None or other is None:
        return SAME if unit.text.casefold() == wanted.text.casefold() else None
    # Pint gives an angle no dimension, and would take 1 Hz for 1 rad/s. Its root units tell them apart.
    if given.to_root_units().units != other.to_root_units().units:
        return None
    zero, one = (_registry().convert(value * given.m, given.units, other.units) / other.m for value in (0.0, 1.0))
    return SAME if math.isclose(one, 1) and abs(zero) < 1e-9 else Scale(one - zero, zero)


def has_angle(unit: Unit) -> bool:
    return (parsed := _parsed(unit)) is not None and "radian" in dict(parsed.to_root_units().unit_items())


def with_angle(unit: Unit, angle: Unit) -> Unit:
    """Such as deg/s for rpm, if the angle is in degrees."""
    root, registry = _parsed(unit).to_root_units(), _registry()
    power = dict(root.unit_items())["radian"]
    return Unit(f"{root.units * (_parsed(angle).units / registry.radian) ** power:~C}")


def coherent(unit: Unit) -> Unit:
    """The SI unit of which it is a multiple. A share or a temperature is left as it is."""
    if (parsed := _parsed(unit)) is None or parsed.dimensionless or parsed.check("[temperature]"):
        return unit
    return Unit(f"{parsed.to_base_units().units:~C}")


@cache
def _registry() -> Any:
    import pint  # slow to import

    return pint.UnitRegistry()


@cache
def _parsed(unit: Unit) -> Any:
    """As a quantity of Pint's, such as 100 N; None if it is unknown."""
    factor = _FACTOR.match(unit.text)
    size, text = (float(factor[1]), unit.text[factor.end() :]) if factor else (1.0, unit.text)
    for written, known in _SPELLINGS.items():
        text = re.sub(written, known, text)
    # A word may be written in any case, as in RPM or Deg/Sec. A symbol may not: mN is not MN.
    words = re.sub(
        r"(?i)\b(?:[a-z]{4,}|deg|rad|rp[ms]|sec|[mk]ph|mps)\b(?<!deg[CF])", lambda word: word[0].lower(), text
    )
    try:
        return None if _TOWER.search(text) or not size else _registry().Quantity(size, words)
    except (AttributeError, AssertionError, ArithmeticError, TokenError, TypeError, ValueError):  # all of them Pint's
        return None
