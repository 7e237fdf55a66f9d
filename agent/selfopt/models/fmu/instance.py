"""One running copy of an FMU."""

import math
import os
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from selfopt.core.kernel import Array
from selfopt.errors import BadInput
from selfopt.models.fmu.description import Description
from selfopt.models.isolation import scratch_folder
from selfopt.models.outputs import NoSteadyState

_UNPACKED: dict[tuple[Path, int], Path] = {}


def _unpacked(description: Description) -> Path:
    import fmpy

    key = description.path, description.path.stat().st_mtime_ns
    # A library that allows one instance is loaded anew from another folder.
    if key not in _UNPACKED or description.fmpy.coSimulation.canBeInstantiatedOnlyOncePerProcess:
        _UNPACKED[key] = Path(fmpy.extract(description.path, scratch_folder()))
    return _UNPACKED[key]


class Instance:
    def __init__(self, description: Description, outputs: list[str]) -> None:
        from fmpy import instantiate_fmu

        self.description, self.outputs, self.time = description, outputs, 0.0
        self._version = int(description.fmpy.fmiVersion[0])
        self._messages: list[str] = []
        messages, folder = self._messages, Path.cwd()

        def log(*arguments: Any) -> None:
            messages[:] = [(arguments[-1] or b"").decode(errors="replace")]

        self._log = log
        try:
            self._fmu = instantiate_fmu(
                str(_unpacked(description)), description.fmpy, "CoSimulation", logger=log
            )
        except Exception as error:
            raise BadInput(
                f"{description.path}: cannot be started: {str(error).rstrip('.')}.{self._said()} "
                "Check the libraries and the licence that it needs, or export it again"
            ) from error
        finally:
            os.chdir(folder)  # FMPy stays in the library's folder if loading fails
        self._used = False
        self._given: dict[str, float] = {}
        # The library stays loaded: many an FMU crashes when it is unloaded.
        weakref.finalize(self, _free, self._fmu, self._version).atexit = False

    def _said(self) -> str:
        return f" It says: {self._messages.pop()[:200]}" if self._messages else ""

    @contextmanager
    def _running(self) -> Iterator[None]:
        try:
            yield
        except NoSteadyState:
            raise
        except Exception as error:
            raise NoSteadyState(
                f"the FMU failed at {self.time:g} s: {error}{self._said()}"
            ) from error

    def begin(self, given: Mapping[str, float]) -> None:
        """From its initial state. A fresh instance, since not every FMU can be reset."""
        fmu, self.time, self._given = self._fmu, 0.0, {}
        with self._running():
            if self._used:
                _free(fmu, self._version)
                fmu.instantiate(
                    **{"callbacks": fmu.callbacks}
                    if self._version == 2
                    else {"logMessage": self._log}
                )
            self._used = True
            self.set(given, running=False)
            if self._version == 2:
                fmu.setupExperiment(startTime=0.0)
            fmu.enterInitializationMode()
            fmu.exitInitializationMode()

    def set(self, given: Mapping[str, float], running: bool = True) -> None:
        for name, value in given.items():
            if self._given.get(name) == value:
                continue
            variable = self.description.variable(name)
            if running and not variable.tunable:
                raise NoSteadyState(
                    f"{name} is a fixed parameter of the FMU, and cannot change during a run; "
                    "export it as an input or as tunable"
                )
            exact = value if variable.type in ("Real", "Float64", "Float32") else round(value)
            with self._running():
                getattr(self._fmu, f"set{variable.type}")([variable.reference], [exact])
            self._given[name] = value

    def advance(self, seconds: float, longest_step: float) -> None:
        """An FMU whose step cannot vary stops at the nearest whole step."""
        if self.description.fmpy.coSimulation.canHandleVariableCommunicationStepSize:
            count = math.ceil(seconds / longest_step - 1e-9)
            step = seconds / max(count, 1)
        else:
            step = self.description.step
            count = round(seconds / step)
        with self._running():
            for _ in range(count):
                answer = self._fmu.doStep(self.time, step)
                if self._version == 3 and answer[1]:
                    raise NoSteadyState(f"the FMU ended its run at {self.time:g} s.{self._said()}")
                self.time += step

    def read(self) -> Array:
        variables = (self.description.variables[name] for name in self.outputs)
        with self._running():
            found = [getattr(self._fmu, f"get{v.type}")([v.reference])[0] for v in variables]
        if not np.isfinite(values := np.array(found, dtype=float)).all():
            name = self.outputs[int(np.isfinite(values).argmin())]
            raise NoSteadyState(f"the FMU's {name} is not a number at {self.time:g} s")
        return values


def _free(fmu: Any, version: int) -> None:
    if fmu.component:
        getattr(fmu, f"fmi{version}FreeInstance")(fmu.component)
        fmu.component = None
