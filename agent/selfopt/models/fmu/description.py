"""What an FMU says of itself. Reading it runs none of its code."""

import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from selfopt.errors import BadInput
from selfopt.files.schema import suggestion
from selfopt.models.source import ModelSpec

_MOST_UNPACKED_BYTES = 4_000_000_000
_DEFAULT_STEPS, _DEFAULT_STEP = 500, 1.0


class Variable(NamedTuple):
    reference: int
    type: str  # FMI's name for it, as in getFloat64
    unit: str
    description: str
    settable: bool
    # Whether it may also be set once the run has begun.
    tunable: bool


@dataclass(frozen=True)
class Description:
    path: Path
    fmpy: Any  # its ModelDescription
    variables: dict[str, Variable]
    # Of its default experiment, in seconds.
    step: float
    duration: float

    def variable(self, name: str) -> Variable:
        if name not in self.variables:
            remedy = suggestion(name, self.variables)
            raise BadInput(f"{self.path.name} has no number called {name!r}: {remedy}")
        return self.variables[name]

    def outputs_for(self, spec: ModelSpec) -> list[str]:
        """Checks the study's names, and returns those that are read from the FMU."""
        given = [name for name, _ in spec.variables]
        for name in given:
            if not self.variable(name).settable:
                choices = [key for key, variable in self.variables.items() if variable.settable]
                raise BadInput(
                    f"{name} is worked out by {self.path.name}, so it cannot be an input or a "
                    f"disturbance; choose from {', '.join(choices[:30]) or 'none'}"
                )
        names = [
            part.strip()
            for name in spec.outputs
            for part in ([name] if name in self.variables else name.split("/", 1))
        ]
        return [name for name in dict.fromkeys(names) if self.variable(name) and name not in given]


def read_description(path: Path) -> Description:
    try:
        import fmpy
    except ImportError:
        raise BadInput(f"{path.name} needs FMPy: pip install 'selfopt[fmu]'") from None
    files = _files(path)
    try:
        found = fmpy.read_model_description(path, validate=False)
    except Exception as error:
        raise BadInput(
            f"{path}: its modelDescription.xml cannot be read: {error}. Export it again"
        ) from error
    if not found.fmiVersion.startswith(("2.", "3.")):
        raise BadInput(f"{path}: is for FMI {found.fmiVersion}; export it for FMI 2 or 3")
    if found.coSimulation is None:
        raise BadInput(f"{path}: is for model exchange only; export it for co-simulation")
    here = fmpy.platform if found.fmiVersion.startswith("2.") else fmpy.platform_tuple
    library = f"binaries/{here}/{found.coSimulation.modelIdentifier}{fmpy.sharedLibraryExtension}"
    if library not in files:
        platforms = {
            parts[1] for name in files if (parts := name.split("/"))[0] == "binaries" and parts[2:]
        }
        has = f"binaries for {', '.join(sorted(platforms))}" if platforms else "no binaries"
        raise BadInput(
            f"{path}: has {has}, and this platform needs {library}. Export it for {here}, or run "
            "selfopt on its platform"
        )
    numbers = [v for v in found.modelVariables if v.type not in ("String", "Binary", "Clock")]
    variables = {v.name: _variable(v, found.fmiVersion) for v in numbers if not v.dimensions}
    experiment = found.defaultExperiment
    start, stop, step = (
        float(getattr(experiment, key, None) or 0.0)
        for key in ("startTime", "stopTime", "stepSize")
    )
    duration = max(stop - start, 0.0)
    step = step or float(found.coSimulation.fixedInternalStepSize or 0.0)
    step = max(step, 0.0) or duration / _DEFAULT_STEPS or _DEFAULT_STEP
    return Description(path, found, variables, step, duration)


def _files(path: Path) -> set[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
    except OSError as error:
        raise BadInput(f"{path} cannot be read: {error.strerror}") from error
    except zipfile.BadZipFile:
        raise BadInput(
            f"{path}: is no zip archive, or is cut short. Export the FMU again"
        ) from None
    if sum(member.file_size for member in members) > _MOST_UNPACKED_BYTES:
        raise BadInput(f"{path}: unpacks to over {_MOST_UNPACKED_BYTES / 1e9:g} GB")
    if "modelDescription.xml" not in (files := {member.filename for member in members}):
        raise BadInput(f"{path}: has no modelDescription.xml at its top, so it is no FMU")
    return files


def _variable(found: Any, version: str) -> Variable:
    integer = "Integer" if version.startswith("2.") else "Int64"
    is_input = found.causality == "input"
    parameter = found.causality == "parameter"
    return Variable(
        reference=found.valueReference,
        type=integer if found.type == "Enumeration" else found.type,
        unit=found.unit or getattr(found.declaredType, "unit", None) or "",
        description=found.description or "",
        settable=is_input or parameter,
        tunable=is_input or (parameter and found.variability == "tunable"),
    )
