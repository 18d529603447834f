"""The unit that a column's name states."""

import math
import re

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
_ANGLES = {1.0: "rad radian", 1e-3: "mrad", math.pi / 180: "deg degree ° º", 2 * math.pi: "rev revolution turn"}
SECONDS_IN, RADIANS_IN = (
    {name + plural: size for size, names in table.items() for name in names.split() for plural in ("", "s")}
    for table in (_TIMES, _ANGLES)
)


def unit_of(name: str, units: dict[str, float]) -> str | None:
    """What stands in brackets, as in `t [ms]`; or one of `units` at the end, as in `t_ms`, `t/ms` or `timeMs`."""
    if bracketed := BRACKETED.search(name):
        return bracketed[1].strip().casefold().removeprefix("in ").rstrip(".") or None
    trailing = _TRAILING.search(name)
    word = trailing[1].casefold() if trailing else "°" if name.endswith("°") else name.casefold()
    # One letter says too little: t_d may be a delay, and theta_h a hip.
    return word if word in units and (len(word) > 1 or word in "s°") else None
