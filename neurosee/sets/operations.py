"""The operations of a tape. `c/rules.h` numbers them, says what each one means, and bounds it on sets."""

import re
from pathlib import Path

RULES = Path(__file__).with_name("c") / "rules.h"
NAMES = re.findall(r"\w+", RULES.read_text().partition("enum {")[2].partition("}")[0])


def _numbers(names: str) -> list[int]:
    return [NAMES.index(name) for name in names.split()]


INPUT, CONSTANT, ADD, SUBTRACT, MULTIPLY, SCALE = _numbers("INPUT CONSTANT ADD SUBTRACT MULTIPLY SCALE")
MAXIMUM, RAISE, SELECT, SQUARE, INVERSE, POWER = _numbers("MAXIMUM RAISE SELECT SQUARE INVERSE POWER")
EXP, LOG, SIN, COS, TANH, ATAN, STEP, SIGN_BIT, FLOOR = _numbers("EXP LOG SIN COS TANH ATAN STEP SIGN_BIT FLOOR")
TABLES = TABLE, TABLE_SLOPE = _numbers("TABLE TABLE_SLOPE")
LINEAR, JUMPS = (INPUT, CONSTANT, ADD, SUBTRACT, SCALE), (TABLE_SLOPE, STEP, SIGN_BIT, FLOOR)
Node = tuple[int, tuple[int, ...], float]  # an operation, the nodes that it reads, and its number
