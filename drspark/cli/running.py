"""What the commands share: opening a study on an engine, and running stages with progress."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING

from drspark.errors import InputError
from drspark.pipeline.stage_list import COMMANDS
from drspark.reports.terminal.console import progress, progress_on

if TYPE_CHECKING:
    from drspark.lake.store import Lake
    from drspark.pipeline.run import Watcher
    from drspark.settings.study import Study
    from drspark.stages.common.context import Context


class EngineChoice(StrEnum):
    EMBEDDED = "embedded"
    SPARK = "spark"


@dataclass(frozen=True)
class OpenStudy:
    context: "Context"
    progress: "Watcher"

    @property
    def study(self) -> "Study":
        return self.context.study

    @property
    def lake(self) -> "Lake":
        return self.context.lake


def write_simulation(
    folder: Path,
    meters: int,
    participants: int,
    seed: int,
    daily_files: bool,
    asked: EngineChoice | None,
    season: str | None = None,
    design_name: str = "events",
    for_demo: bool = False,
) -> Path:
    from drspark.engine.session import engine_for_command
    from drspark.simulate.designs import DESIGNS
    from drspark.simulate.extremes import SEASONS
    from drspark.simulate.files import write_utility
    from drspark.simulate.terms import add_program_terms
    from drspark.simulate.utility import Utility

    design = DESIGNS[design_name]
    if design.days and season:
        raise InputError(f"--design {design_name} has a season of its own, from May to October. Leave out --season.")
    schedule = design.season() if design.days else SEASONS[season or "heat_wave"]
    engine = engine_for_command(asked)
    with progress("simulate", engine.tasks_done, engine.name), engine.working():
        utility = Utility(meters, participants, seed, schedule=schedule, design=design)
        study = write_utility(utility, folder, engine, daily_files=daily_files)
        if for_demo:
            add_program_terms(utility, study)
        return study


def open_command(
    study: Path,
    lake: str | None,
    asked: EngineChoice | None,
    force: bool = False,
    out: str | None = None,
    names_engine: bool = True,
) -> OpenStudy:
    from drspark.settings.study import load_study

    settings = load_study(study, lake)
    from drspark.engine.session import engine_for_command
    from drspark.pipeline.run import open_study

    engine = engine_for_command(asked, settings, out)
    doing = {stage.name: stage.doing for stage in COMMANDS}
    watcher = progress_on(engine.tasks_done, engine.name if names_engine else None, doing)
    return OpenStudy(open_study(settings, engine, force=force), watcher)


def open_to_read(study: Path, lake: str | None, asked: EngineChoice | None, out: str | None = None) -> OpenStudy:
    """For a command that changes no table, and so can only tell of damage."""
    from drspark.pipeline.verify import warn_about_the_lake

    command = open_command(study, lake, asked, out=out)
    warn_about_the_lake(command.context)
    return command


@contextmanager
def working(command: OpenStudy, stage: str) -> Iterator[None]:
    with command.progress(stage), command.lake.working():
        yield


def run_command(command: OpenStudy, *stages: str) -> OpenStudy:
    from drspark.pipeline.run import RUN, run_stages

    run_stages(command.context, stages or RUN, command.progress)
    return command
