"""What `statement` and `qualify` show."""

from math import isinf

from pyspark.sql import functions as F

from drspark.engine.tasks import to_arrow
from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.reports.terminal.console import say, show
from drspark.reports.text import ABSENT, Listing, figure
from drspark.settings.study import Study

MOST_ROWS, WORKBOOK = 40, "workbooks/statements.xlsx"
_MONEY = {"capacity_payment": "Capacity", "energy_payment": "Energy", "excess_charge": "Excess", "total": "Total"}


def show_statements(study: Study, lake: Lake) -> None:
    stored, key = lake.read(tables.STATEMENTS), ["rule", "month", "status"]
    if len(rows := to_arrow(stored.limit(MOST_ROWS + 1)).to_pylist()) > MOST_ROWS:
        sums = (F.sum(name).alias(name) for name in ("capacity_kw", "delivered_kwh", *_MONEY))
        added = to_arrow(stored.groupBy(*key).agg(F.count("*").alias("resources"), *sums)).to_pylist()
        rows = [row | {"resource_id": f"{row['resources']:,} resources"} for row in added]
    rows.sort(key=lambda row: (row["rule"], row["month"], row["resource_id"]))
    cells = [
        [
            row["rule"],
            f"{row['month']:%Y-%m}",
            row["resource_id"],
            *(figure(row[name]) for name in ("capacity_kw", "delivered_kwh")),
            figure(row.get("performance_factor"), 3),
            *(figure(row[name], 2) for name in _MONEY),
            row["status"],
        ]
        for row in rows
    ]
    headers = ["Rule", "Month", "Resource", "kW", "Delivered kWh", "Factor", *_MONEY.values(), "Status"]
    show([Listing("Monthly statements", headers, cells)])
    for row in (row for row in rows if row.get("notes")):
        say(f"{row['resource_id']}, {row['month']:%Y-%m}, {row['rule']}: {row['notes']}")
    say(f"\nThe workbook is {lake.path}/{WORKBOOK}")


def show_qualifications(study: Study, lake: Lake) -> None:
    stored, passed = lake.read(tables.QUALIFICATIONS), F.col("passed")
    counts = {"sites": F.lit(True), "passed": passed, "failed": ~passed, "untested": passed.isNull()}
    counts["best"] = F.col("is_best") & passed
    figures = [F.count(F.when(applies, 1)).alias(name) for name, applies in counts.items()]
    figures += [
        F.avg("rrmse_percent").alias("rrmse"),
        F.min("first_day").alias("first"),
        F.max("last_day").alias("last"),
    ]
    totals = to_arrow(stored.groupBy("market", "rule").agg(*figures)).to_pandas().sort_values(["market", "rule"])
    for market, rules in totals.groupby("market"):
        test = study.qualification.test_of(market)
        limit = f"RRMSE {'up to' if test.passes_at_limit else 'under'} {test.max_rrmse:.0%}"
        limit += "" if isinf(test.max_bias) else f" and bias within ±{test.max_bias:.0%}"
        title = f"The {market} test: {limit}, from {test.hours[0]}:00 to {test.hours[1]}:00, "
        title += f"{rules['first'].iloc[0]} to {rules['last'].iloc[0]}"
        rows = [
            [row.rule, *(f"{getattr(row, name):,}" for name in counts), figure(row.rrmse)] for row in rules.itertuples()
        ]
        show([Listing(title, ["Rule", "Sites", "Pass", "Fail", "Untested", "Best for", "Mean RRMSE %"], rows)])
    if len(best := to_arrow(stored.where("is_best").limit(MOST_ROWS + 1)).to_pylist()) <= MOST_ROWS and best:
        rows = [
            [
                *(row[name] for name in ("site_id", "market", "rule")),
                *(figure(row[name]) for name in ("mean_kw", "rrmse_percent", "bias_percent")),
                row["reason"] or "passed" if row["passed"] is not None else ABSENT,
            ]
            for row in sorted(best, key=lambda row: (row["site_id"], row["market"]))
        ]
        headers = ["Site", "Test", "Rule", "Mean kW", "RRMSE %", "Bias %", "Verdict"]
        show([Listing("Each site's best rule", headers, rows)])
    say("\nThe table qualifications has every site and rule. The market's own test decides, and may differ.")
