"""An export on the emulated board, as it is or with its count of its own work held against the board's timer."""

import re
import shutil
import subprocess

import pytest

needs_emulator = pytest.mark.skipif(
    not (shutil.which("arm-none-eabi-gcc") and shutil.which("qemu-system-arm")), reason="no cross-compiler or no QEMU"
)
_AFFORD = "static inline int afford(Self *g, int piece, long count) {\n"
_ALLOW = "static inline void allow_work(Self *g) {\n"
_AUDIT = """
#include <stdio.h>
#include <stdlib.h>
#define NOW (*(volatile unsigned *)0x40000004)
static unsigned audit_began;
static double audit_left, audit_most, audit_taken, audit_counted;
static int audit_first = 1;
static void audit_report(void) {
    printf("most of the counted: %.0f per mille\\n", 1000 * audit_most);
    printf("all of the counted: %.0f per mille\\n", 1000 * audit_taken / audit_counted);
}
/* From one tube's step or entry to the next, within one call of the guard. */
__attribute__((noinline)) static void audit(Self *g) {
    const double taken = 40.0 * (audit_began - NOW), counted = audit_left - g->left[0];
    if (audit_first) atexit(audit_report), audit_first = 0;
    if (audit_left > 0 && counted < INFINITY) {
        audit_most = fmax(audit_most, taken / counted);
        audit_taken += taken, audit_counted += counted;
    }
    audit_left = g->left[0], audit_began = NOW;
}
"""


def on_the_board(folder, *flags, prefix="guard"):
    """What the export's own command prints, by name. It must succeed."""
    done = subprocess.run(["sh", folder / f"{prefix}_emulator/run.sh", *flags], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return {name: int(value) for name, value in re.findall(r"^(.*): (\d+)", done.stdout, re.MULTILINE)}


def audited(folder, *flags):
    """The export must have a budget, since nothing is counted without one."""
    source = (folder / "guard.c").read_text()
    assert source.count(_AFFORD) == 1 and source.count(_ALLOW) == 1
    source = source.replace(_AFFORD, f"{_AFFORD}if (piece == ENTRY || piece == TUBE_STEP) audit(g);\n")
    (folder / "guard.c").write_text(source.replace(_ALLOW, f"{_AUDIT}{_ALLOW}audit_left = 0;\n"))
    return on_the_board(folder, *flags)
