"""What to tell a user whose readings do not reach far enough back from an event."""

from math import ceil

from drspark.stages.common.stage_data import StageData
from drspark.stages.impacts import ImpactsInputs

FEWEST_DAYS = 8  # that matching.sampling_days and impacts.days_before accept


def history_advice(inputs: ImpactsInputs, data: StageData) -> str:
    """Say how many days of readings a meter needs and which settings would accept fewer."""
    days, share = max(inputs.matching.sampling_days, inputs.impacts.days_before), inputs.eligibility.min_coverage
    need = f"A meter needs readings on about {ceil(share * days)} of the {days} days before the event."
    keys, first_read, events = (
        "matching.sampling_days and impacts.days_before",
        data.reading_days().first,
        data.events(),
    )
    days_read = (events[0].first_day - first_read).days
    advice = f"To accept fewer, lower {keys}, or eligibility.min_coverage."
    if days_read < share * days:
        start = f"The readings start {max(days_read, 0)} days before the first event."
        mend = f"Give earlier ones, or set {keys} to {days_read}, which gives rougher models."
        advice = f"{start} {mend if days_read >= FEWEST_DAYS else 'Give earlier ones.'}"
    return f"{need} {advice}"
