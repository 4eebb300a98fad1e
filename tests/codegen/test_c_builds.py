"""Exported C as a part of other programs: its header, its sizes, and the compilers it suits."""

import shutil
import subprocess

import pytest

import lmpc_dist as lmpc
from tests.codegen.c_programs import (
    compiled,
    defined,
    without_compiler,
)
from tests.support import exhaustive

pytestmark = pytest.mark.xdist_group("exported C")


def test_the_header_gives_the_limits_that_a_signal_has(in_c):
    diamond, far = ((in_c(name)[1] / "lmpc.h").read_text() for name in ("diamond", "far target"))
    assert " u[1]: target 0, limits in a polytope, change in a step in a polytope\n" in diamond
    assert " x[0]: target 1000\n *     x[1]: target 0, limits -0.7 to 0.7\n" in far


def test_the_header_gives_the_set_points_and_the_costs(in_c):
    _, folder, figures, _ = in_c("moves", True)
    header = " ".join((folder / "lmpc.h").read_text().replace("\n *", "\n").split())
    assert 'reference[0] "x1": at first 1000, learned for 995 to 1005' in header
    assert f"needed at most {figures['needed_iterations']} in closed loops" in header
    assert f"which is {figures['max_operations']:,} by default" in header
    assert f'#define LMPC_RUN "{figures["run"]}"' in header
    assert (defined(folder, "REFERENCES"), defined(in_c("room")[1], "REFERENCES")) == (1, 0)


@pytest.mark.parametrize("other", [("room", True), ("paper", False)])
def test_the_code_refuses_the_header_of_another_export(in_c, tmp_path, other):
    shutil.copy(in_c("room")[1] / "lmpc.c", tmp_path)
    shutil.copy(in_c(*other)[1] / "lmpc.h", tmp_path)
    result = subprocess.run(["gcc", "-E", "lmpc.c"], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 1
    assert "lmpc.h is of another run, iteration or precision" in result.stderr


@pytest.mark.parametrize(
    ("name", "float32"), [("paper", True), ("room", True), ("moves", False), ("late", True)]
)
def test_it_has_no_mutable_state_needs_only_libm_and_fits_its_stated_size(
    in_c, tmp_path, name, float32
):
    run, folder, figures, _ = in_c(name, float32)
    warnings = ["-Wconversion", "-Wdouble-promotion", "-Wshadow", "-Wvla", "-fno-stack-protector"]
    compiled(tmp_path, *warnings, "-c", folder / "lmpc.c")
    listing = subprocess.check_output(["nm", "-P", "-td", "lmpc.o"], cwd=tmp_path, text=True)
    symbols = [line.split() for line in listing.splitlines()]
    assert {kind for _, kind, *_ in symbols} <= set("TtrU")
    stateless = set() if run.problem.needs_memory else {"lmpc_control", "lmpc_control_with"}
    assert {it[0] for it in symbols if it[1] == "T"} == {"lmpc_init", "lmpc_step", *stateless}
    assert {it[0] for it in symbols if it[1] == "U"} <= {"sqrt", "sqrtf", "memcpy"}
    assert sum(int(it[3]) for it in symbols if it[1] == "r") == figures["table_bytes"]
    stated = figures["workspace_bytes"]
    fits = f"sizeof(lmpc_memory) <= {stated} && sizeof(lmpc_memory) + 32 > {stated}"
    (tmp_path / "size.c").write_text(f'#include "lmpc.h"\nextern char fits[{fits} ? 1 : -1];\n')
    compiled(tmp_path, "-I", folder, "-c", "size.c")


COUNTING = """
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

static long long operations;
struct counted {
    double value;
    counted() = default;
    constexpr counted(double given) : value(given) {}
    explicit operator long() const { return (long)value; }
};
#define OPERATOR(type, op) \\
    static inline type operator op(counted a, counted b) \\
    { operations++; return a.value op b.value; }
#define ARITHMETIC(op) OPERATOR(counted, op) \\
    static inline void operator op##=(counted &a, counted b) { a = a op b; }
ARITHMETIC(+) ARITHMETIC(-) ARITHMETIC(*) ARITHMETIC(/)
OPERATOR(bool, <) OPERATOR(bool, >) OPERATOR(bool, <=) OPERATOR(bool, >=) OPERATOR(bool, !=)
static inline counted operator-(counted a) { return 0 - a; }
static inline counted fabs(counted a) { operations++; return fabs(a.value); }
static inline counted sqrt(counted a) { operations++; return sqrt(a.value); }
static inline counted fma(counted a, counted b, counted c) { return a * b + c; }
static inline bool isinf(counted a) { operations++; return isinf(a.value); }

static long limit, effort_limit;
#if ADJUSTABLE
#define LMPC_MAX_ITERATIONS limit
#endif
#define LMPC_EFFORT_ITERATIONS effort_limit
#include "lmpc.c"

static double random_number() { return 2.0 * rand() / RAND_MAX - 1; }

int main()
{
    static lmpc_memory memory;
    double largest_share = 0;
    for (int trial = 0; trial < 3000; trial++) {
        counted y[NY], reference[] = {reading_origin[0] + 20 * random_number()}, u[NU];
        const double size = pow(10, random_number());
        for (int i = 0; i < NY; i++) {
            y[i] = reading_origin[i] + reading_unit[i] * size * random_number();
        }
        limit = rand() % 8, effort_limit = rand() % 12, operations = 0;
        lmpc_step(&memory, y, reference, NULL, u);
        largest_share = fmax(largest_share, (double)operations / LMPC_MAX_OPERATIONS);
    }
    printf("%g", largest_share);
}
"""


@pytest.mark.parametrize(
    "name", ["late", "paper", *map(exhaustive, ["moves", "room", "diamond", "gusty", "drifting"])]
)
def test_no_step_takes_more_operations_than_the_header_says(in_c, tmp_path, name):
    """They are counted by a type that stands in for the C's numbers."""
    copy = shutil.copytree(in_c(name)[1], tmp_path / "c")
    header = (copy / "lmpc.h").read_text()
    (copy / "lmpc.h").write_text(header.replace("typedef double", "typedef counted"))
    (copy / "main.cpp").write_text(COUNTING)
    adjustable = f"-DADJUSTABLE={int('#ifndef LMPC_MAX_ITERATIONS' in header)}"
    subprocess.run(["g++", adjustable, "main.cpp", "-o", "count"], cwd=copy, check=True)
    assert 0.1 < float(subprocess.check_output([copy / "count"])) <= 1


@pytest.mark.parametrize("name", ["paper", "room", "late", *map(exhaustive, ["moves", "gusty"])])
def test_it_is_also_c_plus_plus(in_c, tmp_path, name):
    folder = in_c(name)[1]
    sources = [folder / "lmpc.c", folder / "test" / "lmpc_test.c"]
    flags = ["-std=c++11", "-Wall", "-Wextra", "-Werror", "-pedantic"]
    subprocess.run(["g++", *flags, "-x", "c++", *sources, "-o", tmp_path / "test"], check=True)
    assert subprocess.run([tmp_path / "test"], capture_output=True).returncode == 0


NULLS = """
#include "lmpc.h"

int main(void)
{
    const double x[] = {-5, 0};
    double u[] = {7};
    return lmpc_control(x, 0, 0) != LMPC_INVALID || lmpc_control_with(0, x, 0, u) != LMPC_INVALID
        || u[0] != 0;
}
"""


def test_a_missing_output_or_workspace_is_invalid(in_c, tmp_path):
    folder = in_c("paper")[1]
    (tmp_path / "main.c").write_text(NULLS)
    compiled(tmp_path, "-I", folder, "main.c", folder / "lmpc.c", "-lm", "-o", "nulls")
    assert subprocess.run([tmp_path / "nulls"]).returncode == 0


@pytest.mark.parametrize("float32", [False, True])
def test_a_target_whose_double_is_a_float_needs_single_precision(in_c, float32):
    as_on_avr = ["-U__DBL_MANT_DIG__", "-D__DBL_MANT_DIG__=24", "-fsyntax-only"]
    source = in_c("room", float32)[1] / "lmpc.c"
    result = subprocess.run(["gcc", *as_on_avr, source], capture_output=True, text=True)
    assert (result.returncode == 0) == float32
    assert ("--float32" in result.stderr) != float32


BOTH = """
#include "a/first.h"
#include "b/lmpc.h"

int main(void)
{
    const double x[FIRST_STATES] = {-5, 0};
    const float temperatures[LMPC_STATES] = {14, 13};
    double force[FIRST_INPUTS];
    float heat[LMPC_INPUTS] = {1};
    const int status = first_control(x, 0, force) + lmpc_control(temperatures, heat, heat);
    return status != 0 || force[0] < 0.5 || heat[0] < 1.499f || heat[0] > 1.5f;
}
"""


def test_two_controllers_link_into_one_program(study, in_c, tmp_path):
    with without_compiler():
        lmpc.export(study("paper"), tmp_path / "a", prefix="first")
    shutil.copytree(in_c("room", True)[1], tmp_path / "b")
    (tmp_path / "main.c").write_text(BOTH)
    compiled(tmp_path, "main.c", "a/first.c", "b/lmpc.c", "-lm", "-o", "both")
    assert subprocess.run([tmp_path / "both"]).returncode == 0


@pytest.mark.exhaustive
@pytest.mark.skipif(not shutil.which("arm-none-eabi-gcc"), reason="needs gcc-arm-none-eabi")
@pytest.mark.parametrize("float32", [False, True])
def test_the_cart_pole_builds_for_a_cortex_m4(in_c, tmp_path, float32):
    target = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-O2"]
    source = in_c("cart-pole", float32)[1] / "lmpc.c"
    compiled(tmp_path, *target, "-c", source, compiler="arm-none-eabi-gcc")
    needed = subprocess.check_output(["arm-none-eabi-nm", "-u", tmp_path / "lmpc.o"], text=True)
    assert ("__aeabi_d" in needed) != float32  # double precision is emulated there
