"""Net hourly energy, from readings in which what was delivered and what was received may be separate rows."""

from dataclasses import replace

import numpy as np

from drspark.methods.calendar.clock import HOUR_SECONDS
from drspark.methods.cleaning.hourly_readings import (
    CHANNEL,
    KWH_DECIMALS,
    HourlyReadings,
    Readings,
    ReadingVerdict,
    SetAside,
    ToUse,
    Trait,
    meter_time_key,
    to_hours,
)

_HOURLY = ("meter", "hour", "kwh", "rows")


def to_net_hours(readings: Readings, verdicts: np.ndarray, to_use: ToUse | None = None) -> HourlyReadings:
    """Sum readings to net kWh an hour: energy delivered less energy received.

    The arguments are those of `to_hours`. Where an hour has a net reading, that is used, and the hour's delivered and
    received rows are set aside.

    Source: drspark's own; see docs/inputs.md.
    """
    is_net = readings.have(Trait.NET)
    if not is_net.any():
        return _of_both_meters(readings, verdicts, to_use)
    net = to_hours(readings.take(is_net), verdicts, to_use)
    keys, net_keys = _hour_key(readings), meter_time_key(net.meter, net.hour)
    covered = ~is_net & (np.isin(keys, net_keys) | (readings.have(Trait.REPEATED_HOUR) & np.isin(keys + 1, net_keys)))
    rest = _of_both_meters(readings.take(~is_net & ~covered), verdicts, to_use)
    set_aside = net.set_aside + rest.set_aside
    if len(rows := np.flatnonzero(covered & ~np.isnan(readings.kwh))):
        meter, start = int(readings.meter[rows[0]]), int(readings.start[rows[0]])
        set_aside.append(SetAside(ReadingVerdict.COVERED_BY_NET_READING, len(rows), meter, start))
    meter, hour, kwh, counts = (np.r_[getattr(net, name), getattr(rest, name)] for name in _HOURLY)
    order = np.argsort(meter_time_key(meter, hour))
    channels, inferred = net.channels + rest.channels, net.inferred + rest.inferred
    return HourlyReadings(meter[order], hour[order], kwh[order], counts[order], set_aside, channels, inferred)


def _of_both_meters(readings: Readings, verdicts: np.ndarray, to_use: ToUse | None) -> HourlyReadings:
    """Add up a site's first meter and its other one. An hour needs all of each that has any value in it."""
    is_other = readings.have(Trait.OTHER_METER)
    if not is_other.any():
        return _delivered_less_received(readings, verdicts, to_use)
    readings = replace(readings, traits=readings.traits & ~np.uint8(Trait.OTHER_METER))
    first, other = (_delivered_less_received(readings.take(rows), verdicts, to_use) for rows in (~is_other, is_other))
    keys = [meter_time_key(hours.meter, hours.hour) for hours in (first, other)]
    with_values = [_hour_key(readings.take(rows & ~np.isnan(readings.kwh))) for rows in (~is_other, is_other)]
    is_partial = np.isin(np.concatenate(keys), np.concatenate(list(map(np.setdiff1d, with_values, keys))))

    meter, hour, kwh, rows = (np.r_[getattr(first, name), getattr(other, name)] for name in _HOURLY)
    set_aside = first.set_aside + other.set_aside
    if is_partial.any():
        at, count = is_partial.argmax(), int(rows[is_partial].sum())
        set_aside.append(SetAside(ReadingVerdict.INCOMPLETE_HOUR, count, int(meter[at]), int(hour[at]) * HOUR_SECONDS))
    meter, hour, kwh, rows = (each[~is_partial] for each in (meter, hour, kwh, rows))
    _, firsts, which = np.unique(meter_time_key(meter, hour), return_index=True, return_inverse=True)
    kwh, rows = np.bincount(which, kwh).round(KWH_DECIMALS), np.bincount(which, rows).astype(np.int64)
    channels, inferred = first.channels + other.channels, first.inferred + other.inferred
    return HourlyReadings(meter[firsts], hour[firsts], kwh, rows, set_aside, channels, inferred)


def _delivered_less_received(readings: Readings, verdicts: np.ndarray, to_use: ToUse | None) -> HourlyReadings:
    """Each channel is cleaned alone. An hour needs the first register of delivered energy."""
    channel = readings.traits & CHANNEL
    if not channel.any():
        return to_hours(readings, verdicts, to_use)
    total = to_hours(readings.take(channel == 0), verdicts, to_use)
    for each in np.unique(channel[channel > 0]).tolist():
        rows, sign = readings.take(channel == each), -1 if each & Trait.RECEIVED else 1
        hours = to_hours(replace(rows, kwh=np.abs(rows.kwh)) if sign < 0 else rows, verdicts, to_use)
        total = _with_channel(total, rows, hours, sign, is_cumulative=bool(to_use))
    return total


def _with_channel(
    total: HourlyReadings, other_rows: Readings, other: HourlyReadings, sign: int, is_cumulative: bool
) -> HourlyReadings:
    """In an hour with no row at all, the other channel had no energy, unless it is cumulative."""
    total_key, other_key = meter_time_key(total.meter, total.hour), meter_time_key(other.meter, other.hour)
    _, in_total, in_other = np.intersect1d(total_key, other_key, return_indices=True)
    kwh, rows = total.kwh.copy(), total.rows.astype(np.int32)
    rows[in_total] += other.rows[in_other].astype(np.int32)
    kwh[in_total] += sign * other.kwh[in_other]
    lacks_other = ~np.isin(total_key, other_key) & np.isin(total.meter, other_rows.meter)
    is_rejected = lacks_other & (is_cumulative or np.isin(total_key, _hour_key(other_rows)))
    as_zero = ReadingVerdict.RECEIVED_TAKEN_AS_ZERO if sign < 0 else ReadingVerdict.REGISTER_TAKEN_AS_ZERO

    set_aside = total.set_aside + other.set_aside
    for hours, chosen, verdict in (
        (total, is_rejected, ReadingVerdict.MISSING_CHANNEL),
        (other, ~np.isin(other_key, total_key), ReadingVerdict.MISSING_CHANNEL),
        (total, lacks_other & ~is_rejected, as_zero),
    ):
        if chosen.any():
            meter, hour = int(hours.meter[chosen][0]), int(hours.hour[chosen][0])
            set_aside.append(SetAside(verdict, int(hours.rows[chosen].sum()), meter, hour * HOUR_SECONDS))
    kept, channels = ~is_rejected, total.channels + tuple((each, sign) for each, _ in other.channels)
    kwh, inferred = kwh[kept].round(KWH_DECIMALS), total.inferred + other.inferred
    return HourlyReadings(total.meter[kept], total.hour[kept], kwh, rows[kept], set_aside, channels, inferred)


def _hour_key(rows: Readings) -> np.ndarray:
    return meter_time_key(rows.meter, rows.hour)
