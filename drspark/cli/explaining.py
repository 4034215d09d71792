"""`drspark explain`: which result is meant, and whether it is current."""

from pathlib import Path

from drspark.errors import InputError
from drspark.lake import tables
from drspark.methods.savings.method import CALIBRATED
from drspark.pipeline.freshness import Freshness
from drspark.pipeline.stage_runner import stage_data_for
from drspark.pipeline.status import stale_stages
from drspark.reports.terminal.calibration import show_calibration
from drspark.reports.terminal.explanation import show_explanation
from drspark.settings.rules import WHOLE
from drspark.stages.common.context import Context
from drspark.stages.impacts.explain import calibrated_steps
from drspark.stages.settle.explain import explanation


def show_steps(
    context: Context, study_file: Path, event_id: str, resource: str, rule: str | None, meter_id: str | None
) -> None:
    study, lake, rules = context.study, context.lake, context.study.settlement.rules
    if rule is None and not lake.has(tables.SETTLEMENTS) and lake.has(tables.EVENT_IMPACTS):
        methods = lake.collect(tables.EVENT_IMPACTS)["method"].to_pylist()
        rule = CALIBRATED if CALIBRATED in methods else None
    if rule not in (None, CALIBRATED, *rules):
        raise InputError(
            f"{study_file}: settlement.rules has no '{rule}'. It has: {', '.join(rules)}. Of the methods of `run`, "
            "only calibrated can be explained; `drspark customers` shows each meter's baseline by any of them."
        )
    stage, command = ("impacts", "run") if rule == CALIBRATED and rule not in rules else ("settle", "settle")
    if stage in stale_stages(context, [stage]):
        raise InputError(
            f"{study_file}: the data or the settings have changed since `drspark {command}`. Run it again first."
        )
    with lake.working():
        inputs, data = Freshness(context).inputs(stage), stage_data_for(context, stage, event_id)
        if stage == "settle":
            show_explanation(study, explanation(inputs, data, event_id, resource, meter_id), rule)
        else:
            stratum = None if resource == WHOLE else resource
            show_calibration(study, calibrated_steps(inputs, data, event_id, stratum, meter_id))
