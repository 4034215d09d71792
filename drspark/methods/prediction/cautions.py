"""What may mislead in a forecast, as codes and in words."""

from collections.abc import Sequence

import numpy as np

from drspark.methods.prediction.response import Call
from drspark.methods.prediction.turnover import ASSUMED_SHARE
from drspark.settings.outlook.predict import FIXED_KW, SHARE

FEW_EVENTS, BEYOND_F, OLD_READINGS_DAYS, MOST_NEWCOMERS = 5, 5, 14, 0.2
# The past events contradict a share of load under the first of these chances of one, and a fixed kW over the second.
SHARE_UNLIKELY, SHARE_LIKELY = 0.2, 0.85
SENTENCES = {
    "looks_like_fixed_kw": "The past events look like a fixed kW, and not a share of load. A share overstates such a "
    'saving on a day of more load. Set `response` to "fixed_kw".',
    "looks_like_share": "The past events look like a share of load, and not a fixed kW. A fixed kW overstates such a "
    'saving on a day of less load. Set `response` to "share".',
    "assumed_response": f"No past event of this kind was measured, so this only assumes {ASSUMED_SHARE:.0%} of the "
    "load. State what you know in predict.kw_per_meter or predict.share_of_load.",
    "stated_response": "The response is the one that the study states, and is not learnt from past events.",
    "few_events": f"Under {FEW_EVENTS} past events were measured, so the percentiles rest mostly on an assumed spread "
    "from day to day. You may state the response in predict.kw_per_meter or predict.share_of_load.",
    "beyond_past_weather": f"The event is over {BEYOND_F} °F hotter or colder than any past one.",
    "new_time_of_day": "Most of its hours are at a time of day at which no past event was.",
    "other_participants": "Many of its participants were in no past event that was measured, and are taken to be like "
    f"those of their sector who were. A sector without any is assumed to shed {ASSUMED_SHARE:.0%} of its load.",
    "name_of_other_direction": "The past events of this name all asked for the opposite. Check its `direction`.",
    "old_readings": f"The readings end over {OLD_READINGS_DAYS} days before the event, so its load is forecast from "
    "another time of year.",
    "later_events_unused": "Events after the first upcoming one's day have been measured, and are not used. If that "
    "one is past, take it out of [inputs.upcoming].",
}


def cautions_of_call(call: Call, earlier: Sequence[Call]) -> list[str]:
    """Find the ways in which an event is unlike those that its forecast was learnt from."""
    if not earlier:
        return []
    past_f = [each.temp_f.mean() for each in earlier]
    is_seen = np.isin(call.clock_hour, np.concatenate([each.clock_hour for each in earlier]))
    applies = {
        "few_events": len(earlier) < FEW_EVENTS,
        "beyond_past_weather": not (min(past_f) - BEYOND_F <= call.temp_f.mean() <= max(past_f) + BEYOND_F)
        and np.isfinite(call.temp_f).all(),
        "new_time_of_day": is_seen.mean() < 0.5,
    }
    return [code for code, does in applies.items() if does]


def contradiction(response: str, share_chance: float) -> str | None:
    """Give a caution's code if the past events speak against the kind of response that a study has chosen."""
    if response == SHARE and share_chance < SHARE_UNLIKELY:
        return "looks_like_fixed_kw"
    if response == FIXED_KW and share_chance > SHARE_LIKELY:
        return "looks_like_share"
    return None
