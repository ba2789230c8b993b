"""Wrap a plant in C as a co-simulation FMU, of FMI 2. Only the functions that a run needs work."""

import re
import zipfile
from pathlib import Path

import fmpy

from support import cc

WRAPPER = """
void plant_init(double), plant_measure(double *), plant_advance(double);
static double input;
void *fmi2Instantiate(void) { return &input; }
void fmi2FreeInstance(void) {}
int fmi2SetupExperiment(void) { return 0; }
int fmi2EnterInitializationMode(void) { return 0; }
int fmi2ExitInitializationMode(void) { plant_init(SAMPLE_TIME); return 0; }
int fmi2Terminate(void) { return 0; }
int fmi2GetReal(void *c, unsigned *r, unsigned long n, double *y) { plant_measure(y); return 0; }
int fmi2SetReal(void *c, unsigned *r, unsigned long n, double *u) { input = *u; return 0; }
int fmi2DoStep(void *c, double t, double h, int keep) {
    plant_advance(input);
    return (h == SAMPLE_TIME && t < LAST) ? 0 : 3;
}
"""
DESCRIPTION = """<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="plant" guid="{0}">
<CoSimulation modelIdentifier="plant"/>
<ModelVariables>
<ScalarVariable name="drive" valueReference="0" causality="input"><Real start="0"/></ScalarVariable>
<ScalarVariable name="angle" valueReference="1" causality="output"><Real/></ScalarVariable>
</ModelVariables>
<ModelStructure><Outputs><Unknown index="2"/></Outputs></ModelStructure>
</fmiModelDescription>
"""


def fmu_of(source, sample_time, folder, fails_at=1e9):
    header = (Path(fmpy.__file__).parent / "c-code/fmi2Functions.h").read_text("utf-8")
    unused = {
        name
        for name in re.findall(r"#define (fmi2\w+) +fmi2FullName", header)
        if f"{name}(" not in WRAPPER
    }
    (folder / "wrapper.c").write_text(
        WRAPPER + "".join(f"int {x}(void) {{ return 3; }}\n" for x in unused)
    )
    settings = f"-DSAMPLE_TIME={sample_time}", f"-DLAST={fails_at}", "-O2", "-ffp-contract=off"
    cc(*settings, "-shared", "-fPIC", "wrapper.c", source, "-lm", "-o", "plant.so", cwd=folder)
    with zipfile.ZipFile(folder / "plant.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", DESCRIPTION)
        archive.write(folder / "plant.so", f"binaries/{fmpy.platform}/plant.so")
    return folder / "plant.fmu"
