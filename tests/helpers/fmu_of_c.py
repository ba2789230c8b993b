"""Wrap a plant in C as a co-simulation FMU of FMI 2 or 3, which records how it is called."""

import re
import zipfile
from pathlib import Path

import fmpy

from support import cc

# Value reference 0 is u, 1 is y, and 2 is the first feed-forward. Each call prints a word.
COMMON = """
#include <stdbool.h>
#include <stdio.h>
void plant_init(double), plant_measure(double *), plant_advance(double), plant_disturb(int, double);
static double values[3];
static int said(const char *word) { if (VERBOSE) printf("<%s>", word); return 0; }
static int set(unsigned r, double value) { values[r] = value; return said("set"); }
static double get(void) { plant_measure(values + 1); said("get"); return values[1]; }
static void disturb(void) {
#if FEEDFORWARD
    plant_disturb(1, values[2]);
#endif
}
static int begin(void) { plant_init(SAMPLE_TIME); disturb(); said("exit"); return AT_START; }
static int step(double t, double h) {
    disturb();
    plant_advance(values[0]);
    said("step");
    return h != SAMPLE_TIME ? 3 : t < LAST ? 0 : STATUS;
}
"""
FUNCTIONS = {
    2: """
void *fmi2Instantiate(void) { return values; }
void fmi2FreeInstance(void) { said("free"); }
int fmi2SetupExperiment(void) { return 0; }
int fmi2EnterInitializationMode(void) { return said("enter"); }
int fmi2ExitInitializationMode(void) { return begin(); }
int fmi2Terminate(void) { return said("terminate"); }
int fmi2GetReal(void *c, unsigned *r, size_t n, double *y) { *y = get(); return 0; }
int fmi2SetReal(void *c, unsigned *r, size_t n, double *u) { return set(*r, *u); }
int fmi2DoStep(void *c, double t, double h, int keep) { return step(t, h); }
int fmi2GetBooleanStatus(void *c, int kind, int *value) { *value = kind == 3 && ENDS; return 0; }
""",
    3: """
void *fmi3InstantiateCoSimulation(void) { return values; }
void fmi3FreeInstance(void) { said("free"); }
int fmi3EnterInitializationMode(void) { return said("enter"); }
int fmi3ExitInitializationMode(void) { return begin(); }
int fmi3Terminate(void) { return said("terminate"); }
int fmi3GetFloat32(void *c, unsigned *r, size_t n, float *y) { *y = get(); return 0; }
int fmi3SetFloat32(void *c, unsigned *r, size_t n, float *u) { return set(*r, *u); }
int fmi3GetFloat64(void *c, unsigned *r, size_t n, double *y) { *y = get(); return 0; }
int fmi3SetFloat64(void *c, unsigned *r, size_t n, double *u) { return set(*r, *u); }
int fmi3DoStep(void *c, double t, double h, bool keep, bool *event, bool *end) {
    *end = ENDS && t >= LAST;
    return step(t, h);
}
""",
}
DESCRIPTION = """<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="{0}.0" modelName="plant" guid="0" instantiationToken="0">
<CoSimulation modelIdentifier="plant" {1}/>
<ModelVariables>{2}</ModelVariables>
<ModelStructure/>
</fmiModelDescription>
"""


def fmu_of(
    source, sample_time, folder, fails_at=1e9, *, version=2, status=3, ends=False, at_start=0,
    feedforward="", kind="Float64", size=None, inner_step=None, platform=None, verbose=False,
):  # fmt: skip
    """From the time `fails_at` a step returns `status`, and with `ends` asks to terminate.

    `at_start` is the status of the initialisation. `kind` and `size` are those of every variable in
    FMI 3.
    """
    header = (Path(fmpy.__file__).parent / f"c-code/fmi{version}Functions.h").read_text("utf-8")
    names = set(re.findall(rf"#define (fmi{version}\w+) +fmi{version}FullName", header))
    text = COMMON + FUNCTIONS[version]
    text += "".join(f"int {x}(void) {{ return 3; }}\n" for x in names if f"{x}(" not in text)
    (folder / "wrapper.c").write_text(text)
    macros = {"SAMPLE_TIME": sample_time, "LAST": fails_at, "STATUS": status, "ENDS": +ends}
    macros |= {"AT_START": at_start, "FEEDFORWARD": len(feedforward), "VERBOSE": +verbose}
    settings = *(f"-D{x}={value}" for x, value in macros.items()), "-O2", "-ffp-contract=off"
    cc(*settings, "-shared", "-fPIC", "wrapper.c", source, "-lm", "-o", "plant.so", cwd=folder)
    ports = [("drive", "input"), ("angle", "output")] + [(feedforward, "input")] * bool(feedforward)
    tag, inside = ("ScalarVariable", "<Real/>") if version == 2 else (kind, "")
    inside += f'<Dimension start="{size}"/>' if size else ""
    variables = "".join(
        f'<{tag} name="{name}" valueReference="{i}" causality="{causality}">{inside}</{tag}>'
        for i, (name, causality) in enumerate(ports)
    )
    step = f'fixedInternalStepSize="{inner_step}"' if inner_step else ""
    platform = platform or (fmpy.platform if version == 2 else fmpy.platform_tuple)
    with zipfile.ZipFile(folder / "plant.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", DESCRIPTION.format(version, step, variables))
        archive.write(folder / "plant.so", f"binaries/{platform}/plant.so")
    return folder / "plant.fmu"
