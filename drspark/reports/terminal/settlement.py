"""What `settle` shows."""

from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.reports.cautions import of_settlements
from drspark.reports.event_totals import load_increases
from drspark.reports.terminal.console import say, show
from drspark.reports.terminal.markets import show_statements
from drspark.reports.terminal.run import show_damage
from drspark.reports.text import Listing, figure
from drspark.settings.study import Study

MOST_ROWS = 60
_TOTALS = ("baseline_kwh", "observed_kwh", "savings_kwh", "settled_kwh", "payment")


def settlement_listing(lake: Lake, by_event: bool) -> Listing:
    """Sums over the resources that were settled. Events that ask for more load are added up apart."""
    key = ["event_id", "rule"][not by_event :]
    totals = lake.collect(tables.SETTLEMENT_TOTALS).to_pandas()
    totals["rule"] = totals.rule.mask(totals.event_id.isin(load_increases(lake)), totals.rule + ", more load")
    rows = []
    for names, part in totals.groupby(key):
        settled = part[part.reason.isna()]
        sums = [figure(settled[name].sum(min_count=1), 2 if name == "payment" else 1) for name in _TOTALS]
        rows.append(
            [
                *names,
                f"{settled.resources.sum():,}/{part.resources.sum():,}",
                *sums,
                ", ".join(sorted(set(part.reason.dropna()))),
            ]
        )
    headers = [
        *["Event", "Rule"][not by_event :],
        "Settled",
        "Baseline kWh",
        "Observed kWh",
        "Saved kWh",
        "Floored kWh",
        "Payment",
        "Why not",
    ]
    title = "Settlement in event hours" if by_event else "Settlement in event hours, all events together"
    return Listing(title, headers, rows)


def show_settlements(study: Study, lake: Lake) -> None:
    totals = lake.collect(tables.SETTLEMENT_TOTALS).to_pandas()
    show_damage(study, lake)
    show([settlement_listing(lake, by_event=totals.groupby(["rule", "event_id"]).ngroups <= MOST_ROWS)])
    for caution in of_settlements(lake):
        say(caution)
    if totals.coarse_resources.any():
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
    if study.settlement.capacity:
        show_statements(study, lake)
    say("\nTo see how one result came about: drspark explain STUDY --event ID [--resource ID]")
