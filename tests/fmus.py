"""FMUs for the tests: the reactor by PythonFMU, and a small one in C that can misbehave."""

import importlib
import subprocess
import sys
import zipfile

import fmpy
from fmpy import fmi2

REACTOR = '''
from math import exp

from {package} import *


class Reactor{version}(Fmi{version}Slave):
    """It shares no code with the bundled simulator."""

    def __init__(self, **given):
        super().__init__(**given)
        self.time, self.concentration, self.temperature = 0.0, 0.499918286, 350.005528690
        self.coolant_temperature, self.feed_concentration, self.feed_temperature = 300.0, 0.0, 0.0
        kinds = Fmi{version}Causality
        if {version} == 3:
            self.register_variable(Float64("time", causality=kinds.independent))
        for name in ("coolant_temperature", "feed_concentration", "feed_temperature"):
            self.register_variable({real}(name, causality=kinds.input))
        for name in ("concentration", "temperature"):
            exact = Fmi{version}Initial.exact
            self.register_variable({real}(name, causality=kinds.output, initial=exact))

    def slope(self, c, T):
        rate = 7.2e10 * exp(-8750 / T) * c
        heat = (5e4 * rate + 500 * (self.coolant_temperature - T)) / 239
        return 1 + self.feed_concentration - c - rate, 350 + self.feed_temperature - T + heat

    def do_step(self, time, step):
        c, T, h = self.concentration, self.temperature, step / {per_minute} / 4
        for _ in range(4):
            c1, T1 = self.slope(c, T)
            c2, T2 = self.slope(c + h / 2 * c1, T + h / 2 * T1)
            c3, T3 = self.slope(c + h / 2 * c2, T + h / 2 * T2)
            c4, T4 = self.slope(c + h * c3, T + h * T3)
            c, T = c + h / 6 * (c1 + 2 * c2 + 2 * c3 + c4), T + h / 6 * (T1 + 2 * T2 + 2 * T3 + T4)
        self.concentration, self.temperature = c, T
        return True
'''


def reactor(folder, version):
    """In FMI 3 it declares its time, in seconds. In FMI 2 it declares none, and counts minutes."""
    package, real = ("pythonfmu", "Real") if version == 2 else ("pythonfmu3", "Float64")
    script, per_minute = folder / f"reactor{version}.py", 1 if version == 2 else 60
    script.write_text(
        REACTOR.format(package=package, version=version, real=real, per_minute=per_minute)
    )
    builder = importlib.import_module(f"{package}.builder").FmuBuilder
    path = builder.build_FMU(script, dest=folder)
    sys.modules.pop(script.stem, None)
    return str(path)


# Two tanks in a row, whose state is in globals. Only the upper level can be set, by a parameter.
# It misbehaves as the file FAULT says, at step 3 and if its w is high. Further parameters give
# it noise, rounding, a dead band, a slow pump, or outputs that are 0 until it has stepped.
TANKS = r"""
#include <math.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>
enum { FLOW, LOAD, UPPER, LOWER, UPPER_START, VALVE, NOISE = 8, QUANTUM, BAND, SPEED, LATE };
static double v[13] = {0.4, 0, 4, 4, 4, 0.2}, flow = 0.4;
void *fmi2Instantiate(void) { return v; }
int fmi2ExitInitializationMode(void) { v[UPPER] = v[UPPER_START]; return 0; }
int fmi2GetReal(void *c, unsigned *at, size_t n, double *out) {
    *out = v[LATE] ? 0 : v[*at] + v[NOISE] * (drand48() - 0.5);
    if (v[QUANTUM]) *out = v[QUANTUM] * round(*out / v[QUANTUM]);
    return 0;
}
int fmi2SetReal(void *c, unsigned *at, size_t n, double *in) {
    if (*at == UPPER || *at == LOWER) return 3;
    v[*at] = *in;
    return 0;
}
int fmi2DoStep(void *c, double time, double step) {
    FILE *file = time == 3 && v[LOAD] > 0.008 ? fopen(FAULT, "r") : NULL;
    int fault = file ? fgetc(file) : 0;
    if (fault) { printf("last words\n"); fflush(stdout); }
    if (fault == 's') raise(SIGSEGV);
    if (fault == 'x') exit(0);
    if (fault == 'h') { fork(); for (;;) pause(); }
    if (fault == 'e') return 3;
    if (step != 0.5) return 3;
    double between = v[VALVE] * sqrt(v[UPPER]);
    double wanted = fabs(v[FLOW] - 0.4) < v[BAND] ? 0.4 : v[FLOW];
    flow = v[SPEED] ? fmin(fmax(wanted, flow - v[SPEED]), flow + v[SPEED]) : wanted;
    v[LATE] = 0;
    v[UPPER] += step * (flow + v[LOAD] - between);
    v[LOWER] += fault == 'n' ? NAN : step * (between - 0.2 * sqrt(v[LOWER]));
    return 0;
}
"""
DESCRIPTION = """<?xml version="1.0"?>
<fmiModelDescription fmiVersion="2.0" modelName="tanks" guid="0">
<CoSimulation modelIdentifier="tanks" canBeInstantiatedOnlyOncePerProcess="true"/>
<DefaultExperiment stepSize="0.5"/>
<ModelVariables>
<ScalarVariable name="flow" valueReference="0" causality="input">
<Real start="0.4" unit="m3/s"/></ScalarVariable>
<ScalarVariable name="w1" valueReference="1" causality="input"><Real start="0"/></ScalarVariable>
<ScalarVariable name="upper" valueReference="2" causality="output"><Real/></ScalarVariable>
<ScalarVariable name="lower" valueReference="3" causality="output"><Real unit="m"/></ScalarVariable>
<ScalarVariable name="upper_start" valueReference="4" causality="parameter" variability="fixed">
<Real start="4"/></ScalarVariable>
<ScalarVariable name="valve" valueReference="5" causality="parameter" variability="fixed">
<Real start="0.2"/></ScalarVariable>
<ScalarVariable name="time" valueReference="6" causality="independent"><Real/></ScalarVariable>
<ScalarVariable name="pump" valueReference="7" causality="input" variability="discrete">
<Boolean start="true"/></ScalarVariable>
{}
</ModelVariables>
<ModelStructure/>
</fmiModelDescription>
""".format(
    "".join(
        f'<ScalarVariable name="{name}" valueReference="{place}" causality="parameter" '
        'variability="fixed"><Real start="0"/></ScalarVariable>'
        for place, name in enumerate(["noise", "quantum", "band", "speed", "late"], 8)
    )
)


def tanks(folder):
    others = (it for it in dir(fmi2.FMU2Slave) if it.startswith("fmi2") and f"{it}(" not in TANKS)
    source = TANKS + "".join(f"int {name}(void) {{ return 0; }}\n" for name in others)
    library, fault = folder / "tanks.so", f'-DFAULT="{folder / "fault"}"'
    command = ["cc", "-shared", "-fPIC", fault, "-x", "c", "-", "-lm", "-o", library]
    subprocess.run(command, input=source, text=True, check=True)
    with zipfile.ZipFile(folder / "tanks.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", DESCRIPTION)
        archive.write(library, f"binaries/{fmpy.platform}/tanks{fmpy.sharedLibraryExtension}")
    return folder / "tanks.fmu"
