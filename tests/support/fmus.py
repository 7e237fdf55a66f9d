"""Co-simulation FMUs built from C: a valve with a lag, behind the line of `studies.LINE`."""

import re
import shutil
import subprocess
import zipfile
from pathlib import Path

import pytest

LAG = 600.0  # seconds

# The state x follows u, by explicit Euler, so that too long a step is unstable.
SOURCE = r"""
#include <stddef.h>
#include <stdlib.h>
enum { U, D, LAG, J, Y1, Y2 };
typedef void (*Logger2)(void *, const char *, int, const char *, const char *, ...);
typedef struct { double v[3], x, waited, seen; Logger2 log; } Tank;

static Tank *create(void) { Tank *t = calloc(1, sizeof *t); t->v[LAG] = 600; return t; }
static int set(Tank *t, const unsigned *r, size_t n, const double *v) {
    for (size_t i = 0; i < n; i++) t->v[r[i]] = v[i];
    return 0;
}
static int get(Tank *t, const unsigned *r, size_t n, double *v) {
    double x = t->x, d = t->v[D], all[] = {t->v[U], d, t->v[LAG], (x - d) * (x - d), 3 * x + d, x};
    for (size_t i = 0; i < n; i++) v[i] = all[r[i]];
    return 0;
}
static int step(Tank *t, double h) {
    double u = t->v[U], d = t->v[D];
    EXTRA
    t->x += h * (u - t->x) / t->v[LAG];
    return 0;
}

void *fmi2Instantiate(const char *a, int b, const char *c, const char *d, Logger2 *callbacks) {
    Tank *t = create();
    t->log = callbacks[0];
    return t;
}
void fmi2FreeInstance(Tank *t) { free(t); }
int fmi2SetupExperiment(Tank *t) { return 0; }
int fmi2EnterInitializationMode(Tank *t) { return 0; }
int fmi2ExitInitializationMode(Tank *t) { return 0; }
int fmi2SetReal(Tank *t, const unsigned *r, size_t n, const double *v) { return set(t, r, n, v); }
int fmi2GetReal(Tank *t, const unsigned *r, size_t n, double *v) { return get(t, r, n, v); }
int fmi2DoStep(Tank *t, double now, double h) { return step(t, h); }

void *fmi3InstantiateCoSimulation(void) { return create(); }
void fmi3FreeInstance(Tank *t) { free(t); }
int fmi3EnterInitializationMode(Tank *t) { return 0; }
int fmi3ExitInitializationMode(Tank *t) { return 0; }
int fmi3SetFloat64(Tank *t, const unsigned *r, size_t n, double *v) { return set(t, r, n, v); }
int fmi3GetFloat64(Tank *t, const unsigned *r, size_t n, double *v) { return get(t, r, n, v); }
int fmi3DoStep(Tank *t, double now, double h) { return step(t, h); }
"""
VARIABLES = [
    ("u", 'causality="input"', 'start="0" unit="kg/s"'),
    ("d", 'causality="input"', 'start="0" unit="kg/s"'),
    ("lag", 'causality="parameter" variability="fixed"', 'start="600" unit="s"'),
    ("J", 'causality="output"', 'unit="EUR/h"'),
    ("y1", 'causality="output" description="the outlet"', 'unit="K"'),
    ("y2", 'causality="output"', ""),
]


def description(version):
    variables = "".join(
        f'<ScalarVariable name="{name}" valueReference="{k}" {role}><Real {more}/></ScalarVariable>'
        if version == 2
        else f'<Float64 name="{name}" valueReference="{k}" {role} {more}/>'
        for k, (name, role, more) in enumerate(VARIABLES)
    )
    token = "guid" if version == 2 else "instantiationToken"
    return (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="tank" {token}="1">'
        '<CoSimulation modelIdentifier="tank" canHandleVariableCommunicationStepSize="true"/>'
        '<DefaultExperiment stepSize="5"/>'
        f"<ModelVariables>{variables}</ModelVariables><ModelStructure/></fmiModelDescription>"
    )


def build_fmu(folder, version=2, extra="", edits=None, platform=None, library=None):
    """`extra` is C that runs in each step, and `edits` are replaced in the description."""
    fmpy = pytest.importorskip("fmpy")
    if not shutil.which("cc"):
        pytest.skip("building an FMU needs a C compiler")
    binary, xml = folder / "tank.bin", description(version)
    if library is None:
        command = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", binary]
        source = SOURCE.replace("EXTRA", extra)
        # FMPy looks for every function of the standard.
        headers = Path(fmpy.__file__).with_name("c-code").glob("fmi[23]Functions.h")
        names = {n for h in headers for n in re.findall(r"TYPE +(fmi\d\w+);", h.read_text("utf-8"))}
        source += "".join(f"int {n}() {{ return 3; }}\n" for n in names if f"{n}(" not in source)
        subprocess.run(command, input=source, text=True, check=True)
    for old, new in (edits or {}).items():
        assert old in xml
        xml = xml.replace(old, new)
    platform = platform or (fmpy.platform if version == 2 else fmpy.platform_tuple)
    with zipfile.ZipFile(folder / "plant.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", xml)
        name = f"binaries/{platform}/tank{fmpy.sharedLibraryExtension}"
        archive.writestr(name, library or binary.read_bytes())
    return folder / "plant.fmu"
