"""Later readings laid over earlier ones."""

from dataclasses import replace

import numpy as np

from drspark.methods.calendar.clock import HOUR_SECONDS
from drspark.methods.cleaning.hourly_readings import HourlyReadings, Readings, Trait, meter_time_key


def only(hours: HourlyReadings, kept: np.ndarray) -> HourlyReadings:
    """The hours that `kept` (hours,) marks, with the intervals of those hours and no others."""
    keys = meter_time_key(hours.meter, hours.hour)[kept]
    channels = tuple(
        (rows.take(np.isin(meter_time_key(rows.meter, rows.start // HOUR_SECONDS), keys)), sign)
        for rows, sign in hours.channels
    )
    return replace(
        hours,
        meter=hours.meter[kept],
        hour=hours.hour[kept],
        kwh=hours.kwh[kept],
        rows=hours.rows[kept],
        channels=channels,
    )


def superseded(reads: Readings) -> np.ndarray:
    """(rows,): the STORED rows whose meter, stamp and channel a later row with a value has too.

    Source: drspark's own; see docs/operations.md.
    """
    is_stored = reads.have(Trait.STORED)
    channel = reads.traits & np.uint8(Trait.RECEIVED | Trait.NET | Trait.OTHER_REGISTER | Trait.LATER_REGISTER)
    keys = 256 * meter_time_key(reads.meter, reads.start) + channel
    return is_stored & np.isin(keys, keys[~is_stored & ~np.isnan(reads.kwh)])


def changed_hours(earlier: HourlyReadings, later: HourlyReadings) -> np.ndarray:
    """The numbers of the hours in which any meter has gained, lost or changed its value, in order."""
    old_keys, new_keys = (meter_time_key(each.meter, each.hour) for each in (earlier, later))
    _, in_earlier, in_later = np.intersect1d(old_keys, new_keys, assume_unique=True, return_indices=True)
    same = earlier.kwh[in_earlier] == later.kwh[in_later]
    return np.union1d(np.delete(earlier.hour, in_earlier[same]), np.delete(later.hour, in_later[same]))


def overlaid(
    earlier: HourlyReadings, later: HourlyReadings, withdrawn: np.ndarray
) -> tuple[HourlyReadings, np.ndarray]:
    """Merge a later delivery's hours into the earlier ones. The later value wins.

    `withdrawn` (earlier hours,) marks hours to drop in any case. Returns the merged hours, and the indices in `later`
    of the hours that changed an earlier value.

    Source: drspark's own; see docs/operations.md.
    """
    old_keys, new_keys = (meter_time_key(each.meter, each.hour) for each in (earlier, later))
    _, in_earlier, in_later = np.intersect1d(old_keys, new_keys, assume_unique=True, return_indices=True)
    kept = ~withdrawn
    kept[in_earlier] = False
    parts = [only(earlier, kept), only(later, np.ones(len(new_keys), dtype=bool))]
    order = np.argsort(np.r_[old_keys[kept], new_keys], kind="stable")
    meter, hour, kwh, rows = (
        np.concatenate([getattr(each, name) for each in parts])[order] for name in ("meter", "hour", "kwh", "rows")
    )
    merged = HourlyReadings(meter, hour, kwh, rows, [], parts[0].channels + parts[1].channels)
    return merged, in_later[earlier.kwh[in_earlier] != later.kwh[in_later]]
