"""Net hourly energy, from readings in which what was delivered and what was received may be separate rows."""

from dataclasses import replace

import numpy as np

from drspark.methods.calendar.clock import HOUR_SECONDS
from drspark.methods.cleaning.hourly_readings import (
    KWH_DECIMALS,
    HourlyReadings,
    Known,
    Readings,
    ReadingVerdict,
    SetAside,
    ToUse,
    Trait,
    meter_time_key,
    to_hours,
)


def to_net_hours(
    readings: Readings, verdicts: np.ndarray, known: Known | None = None, to_use: ToUse | None = None
) -> HourlyReadings:
    """Sum readings to net kWh an hour: energy delivered less energy received.

    The arguments are those of `to_hours`. Where an hour has a net reading, that is used, and the hour's delivered and
    received rows are set aside.

    Source: drspark's own; see docs/inputs.md.
    """
    is_net = readings.have(Trait.NET)
    if not is_net.any():
        return _delivered_less_received(readings, verdicts, known, to_use)
    net = to_hours(readings.take(is_net), verdicts, known, to_use)
    keys, net_keys = _hour_key(readings), meter_time_key(net.meter, net.hour)
    covered = ~is_net & (np.isin(keys, net_keys) | (readings.have(Trait.REPEATED_HOUR) & np.isin(keys + 1, net_keys)))
    rest = _delivered_less_received(readings.take(~is_net & ~covered), verdicts, known, to_use)
    set_aside = net.set_aside + rest.set_aside
    if len(rows := np.flatnonzero(covered & ~np.isnan(readings.kwh) & ~readings.have(Trait.STORED))):
        meter, start = int(readings.meter[rows[0]]), int(readings.start[rows[0]])
        set_aside.append(SetAside(ReadingVerdict.COVERED_BY_NET_READING, len(rows), meter, start))
    meter, hour, kwh, counts = (
        np.r_[getattr(net, name), getattr(rest, name)] for name in ("meter", "hour", "kwh", "rows")
    )
    order = np.argsort(meter_time_key(meter, hour))
    return HourlyReadings(meter[order], hour[order], kwh[order], counts[order], set_aside, net.channels + rest.channels)


def _delivered_less_received(
    readings: Readings, verdicts: np.ndarray, known: Known | None, to_use: ToUse | None
) -> HourlyReadings:
    """Each channel is cleaned alone. An hour with no received row at all received nothing, unless a register's."""
    is_received = readings.have(Trait.RECEIVED)
    if not is_received.any():
        return to_hours(readings, verdicts, known, to_use)
    known = known and Known(known.seconds)  # stored intervals are net, and cannot complete a channel
    delivered = to_hours(readings.take(~is_received), verdicts, known, to_use)
    received_rows = readings.take(is_received)
    received = to_hours(replace(received_rows, kwh=np.abs(received_rows.kwh)), verdicts, known, to_use)

    delivered_key, received_key = (
        meter_time_key(delivered.meter, delivered.hour),
        meter_time_key(received.meter, received.hour),
    )
    _, in_delivered, in_received = np.intersect1d(delivered_key, received_key, return_indices=True)
    kwh, rows = delivered.kwh.copy(), delivered.rows.copy()
    rows[in_delivered] += received.rows[in_received].astype(rows.dtype)
    kwh[in_delivered] -= received.kwh[in_received]
    delivered_only = ~np.isin(delivered_key, received_key)
    received_rejected = delivered_only & np.isin(delivered_key, _hour_key(received_rows))
    if to_use:
        received_rejected = delivered_only & np.isin(delivered.meter, received_rows.meter)
    received_only = ~np.isin(received_key, delivered_key)
    taken_as_zero = delivered_only & ~received_rejected & np.isin(delivered.meter, received_rows.meter)

    set_aside = delivered.set_aside + received.set_aside
    for hours, chosen, verdict in (
        (delivered, received_rejected, ReadingVerdict.MISSING_CHANNEL),
        (received, received_only, ReadingVerdict.MISSING_CHANNEL),
        (delivered, taken_as_zero, ReadingVerdict.RECEIVED_TAKEN_AS_ZERO),
    ):
        if chosen.any():
            meter, hour = int(hours.meter[chosen][0]), int(hours.hour[chosen][0])
            set_aside.append(SetAside(verdict, int(hours.rows[chosen].sum()), meter, hour * HOUR_SECONDS))
    kept = ~received_rejected
    channels = delivered.channels + tuple((each, -1) for each, _ in received.channels)
    return HourlyReadings(
        delivered.meter[kept], delivered.hour[kept], kwh[kept].round(KWH_DECIMALS), rows[kept], set_aside, channels
    )


def _hour_key(rows: Readings) -> np.ndarray:
    """The hour that each row falls in. A stamp of the repeated hour counts for its first occurrence."""
    return meter_time_key(rows.meter, (rows.start - rows.have(Trait.MARKS_END)) // HOUR_SECONDS)
