"""What a stage declares. Staleness, order, `status`, `audit`, progress and the stage's command all follow from it.

`drspark --help` loads every declaration, so neither this module nor a stage's `__init__.py` imports a large library.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any, Generic, TypeVar

if TYPE_CHECKING:
    from drspark.settings.study import Study
    from drspark.stages.common.catalog import Catalog
    from drspark.stages.common.stage_data import StageData

ALL_TIME, NO_HOURS = range(2**40), range(0)
Inputs = TypeVar("Inputs")


@dataclass(frozen=True)
class Reads:
    """The part of the lake that a result rests on, besides the meters. A stage can open no other table."""

    hours: range = NO_HOURS  # of readings, weather and events
    results: Sequence[str] = ()  # other stages, which are then brought up to date first
    optional_inputs: Sequence[str] = ()  # such as "bids"
    other_lakes: Sequence[str] = ()
    pool: bool = True  # whether it matters which meters take part in no event at all
    all_batches: bool = False  # whether one batch's results rest on the other batches' events too
    # Only readings before this hour decide which meters have solar or are set apart, so that later readings cannot
    # change a final result. By default a batch's end with its first baseline period, and otherwise all readings count.
    findings_until: int | None = None
    # It must not depend on any reading from this hour on, not even through the results that it reads. If the lake has
    # such readings, those results are worked out again without them, and the stage finds them in `data.as_it_stood`.
    as_of: int | None = None
    phases: tuple[int, int] = (0, 0)  # how many hours before and after each event count as part of it


@dataclass(frozen=True)
class Command:
    name: str
    help: str
    doing: str  # for the line of progress


def always(study: Study) -> bool:
    return True


def if_methods_do(study: Study) -> bool:
    return study.impacts.methods != ["experiment"]


def if_rules_do(study: Study) -> bool:
    return study.settlement.needs_weather


def no_stages(study: Study, catalog: Catalog) -> Iterable[str]:
    return ()


@dataclass(frozen=True, kw_only=True)
class Stage(Command, Generic[Inputs]):
    """A stage that works out results. It writes the tables that name it, in `lake/tables`.

    Its results are current while the digest of its revision, its inputs and what it reads stays the same.
    """

    revision: int  # raise it with any change to the results, so that existing lakes work them out again
    # Picks the settings that it works with, as a frozen dataclass. It never sees the rest of the study.
    inputs: Callable[[Study, Catalog], Inputs]
    # Gets a batch of events if it works `in_batches`, each of which is then current or stale on its own. Else None.
    reads: Callable[[Inputs, Catalog, Any], Reads]
    in_batches: bool = False
    needs_weather: Callable[[Study], bool] = always
    # Later stages that must never be left behind this one.
    followers: Callable[[Study, Catalog], Iterable[str]] = no_stages

    def run(self, inputs: Inputs, data: StageData) -> None:
        """Call the function of the stage's name in its `stage.py`, which is loaded only when it has work."""
        getattr(import_module(f"drspark.stages.{self.name}.stage"), self.name)(inputs, data)
