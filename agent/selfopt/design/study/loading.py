"""Reading a study file, and the history that it names."""

from pathlib import Path

from selfopt.design.study.fmu import with_fmu
from selfopt.design.study.schema import Study
from selfopt.files.schema import load_toml


def load_study(path: str | Path, history: str | Path | None = None) -> Study:
    """Read and check a study file, and the history that it names.

    Parameters
    ----------
    path : path
        The study file.
    history : path, optional
        A record of the plant to take the scenarios from, in place of the study's own.

    Returns
    -------
    Study

    Examples
    --------
    In a folder made by `selfopt init DIR --case starter`:

    >>> from selfopt import load_study
    >>> list(load_study("study.toml").disturbances)
    ['Feed', 'Hot1', 'Hot2', 'Clean1']
    """
    return take_history(read_study(path), history)


def read_study(path: str | Path) -> Study:
    study = load_toml(Path(path), Study)
    study._path = Path(path)
    return with_fmu(study)


def take_history(study: Study, history: str | Path | None) -> Study:
    _check_for_design(study)
    settings = study.history
    if history is not None:
        update = {"history": settings.model_copy(update={"scenarios": True})}
        study, file = study.model_copy(update=update), Path(history)
    elif settings.file and (settings.noise or settings.scenarios):
        file = study.path.parent / settings.file
    elif settings.file:
        raise study.fault("history", "say what the file is for: noise = true or scenarios = true")
    elif settings.noise or settings.scenarios:
        raise study.fault("history.file", "is missing; add it, or give --history")
    else:
        return study
    # Imported late: the reader is slow to load, and most studies name no history.
    from selfopt.design.study.recorded import with_history

    return with_history(study, file)


def _check_for_design(study: Study) -> None:
    """Asks for the keys that a study can do without when it only serves as a plant."""
    if study.tuning.dynamics and study.tuning.horizon is None:
        raise study.fault(
            "tuning", 'add horizon, the time that a step takes to settle, such as "24h"'
        )
    for name, entry in study.measurements.items():
        if not (entry.error or entry.relative_error or study.history.noise):
            raise study.fault(
                f"measurements.{name}", "add error, the standard deviation of its static error"
            )
