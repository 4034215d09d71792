"""What `settle` shows."""

import pandas as pd
from pyspark.sql import functions as F

from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.reports.console import figure, print_table, say
from drspark.study import Study

MOST_ROWS = 60
_TOTALS = ("baseline_kwh", "observed_kwh", "savings_kwh", "settled_kwh", "payment")


def settlement_totals(lake: Lake) -> pd.DataFrame:
    """For each rule and event, sums over the resources that were settled."""
    is_settled = F.col("reason").isNull()
    totals = (
        lake.read(tables.SETTLEMENTS)
        .groupBy("rule", "event_id")
        .agg(
            F.count("*").alias("resources"),
            F.count_if(is_settled).alias("settled"),
            *(F.sum(F.when(is_settled, F.col(name))).alias(name) for name in _TOTALS),
            F.array_sort(F.collect_set("reason")).alias("reasons"),
            F.count_if(F.col("flags").contains("coarse_data")).alias("coarse"),
        )
    )
    return totals.toArrow().to_pandas().sort_values(["rule", "event_id"], ignore_index=True)


def show_settlements(study: Study, lake: Lake) -> None:
    totals = settlement_totals(lake)
    key = ["rule", "event_id"] if len(totals) <= MOST_ROWS else ["rule"]
    rows = [
        [*names, f"{part.settled.sum():,}/{part.resources.sum():,}"]
        + [figure(part[name].sum(min_count=1), 2 if name == "payment" else 1) for name in _TOTALS]
        + [", ".join(sorted({reason for reasons in part.reasons for reason in reasons}))]
        for names, part in totals.groupby(key)
    ]
    headers = [
        *["Rule", "Event"][: len(key)],
        "Settled",
        "Baseline kWh",
        "Observed kWh",
        "Saved kWh",
        "Floored kWh",
        "Payment",
    ]
    title = "Settlement in event hours" + (", all events together" if len(key) == 1 else "")
    print_table(title, [*headers, "Why not"], rows, text_columns=[*range(len(key)), len(headers)])
    if totals.coarse.any():
        say("Warning: some real-time resources have readings longer than 15 minutes (see settlements.flags).")
    checks = lake.collect(tables.CONTROL_VALIDATION).to_pandas()
    if len(checks):
        say(f"\nControl groups: {checks.passed.sum():,} of {len(checks):,} passed validation (see control_validation).")
        for cause, count in checks.reason.dropna().str.split().explode().value_counts().items():
            sizes = (
                f": the largest has {checks.control_meters.max():,} of the {study.settlement.control.min_meters} needed"
            )
            all_small = cause == "too_few_members" and count == len(checks)
            say(f"  {count:,} failed as {cause}{sizes * all_small}.")
    say("\nTo see how one result came about: drspark explain STUDY --event ID [--resource ID]")
