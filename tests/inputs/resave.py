"""Ways to save the same data again. `readings` has hourly rows of meter_id, start (UTC) and kwh."""

import numpy as np
import pandas as pd

HOUR = pd.Timedelta(hours=1)


def local(stamps, zone, form="%Y-%m-%d %H:%M"):
    codes, distinct = pd.factorize(stamps)
    return distinct.tz_convert(zone).strftime(form).to_numpy()[codes]


def in_intervals(readings, minutes):
    """Equal parts of each hour. `minutes` may differ by row."""
    minutes = np.broadcast_to(minutes, len(readings))
    rows = readings.assign(minutes=minutes).reset_index(drop=True)
    rows = rows.loc[rows.index.repeat(60 // minutes)]
    start = rows.start + pd.to_timedelta(rows.groupby(level=0).cumcount() * rows.minutes, "min")
    end = start + pd.to_timedelta(rows.minutes, "min")
    return pd.DataFrame({"meter_id": rows.meter_id, "start": start, "end": end, "kwh": rows.kwh * rows.minutes / 60})


def numbered(rows, zone, minutes=60, numbers="elapsed"):
    """Adds the local date, and the interval's number in it from 1."""
    there = rows.start.dt.tz_convert(zone)
    into_day = there - there.dt.normalize()
    if numbers == "clock":
        wall = there.dt.tz_localize(None)
        into_day = wall - wall.dt.normalize()
        again = (there - HOUR).dt.tz_localize(None) == wall
        into_day = into_day.mask(again, 24 * HOUR + (wall - wall.dt.floor("h")))
    return rows.assign(date=local(rows.start, zone, "%Y-%m-%d"), number=into_day // pd.Timedelta(minutes=minutes) + 1)


def row_a_day(readings, zone, minutes=60, header="kWh{}".format, numbers="elapsed"):
    rows = numbered(in_intervals(readings, minutes), zone, minutes, numbers)
    wide = rows.pivot(index=["meter_id", "date"], columns="number", values="kwh")
    columns = range(1, (24 if wide.columns.max() <= 1440 // minutes else 25) * 60 // minutes + 1)
    return wide.reindex(columns=columns).rename(columns=header).reset_index()


def channel_rows(readings):
    """Everything delivered is 0.5 kWh higher, and 0.5 kWh goes back."""
    delivered = readings.assign(kwh=readings.kwh + 0.5, channel="Delivered")
    return pd.concat([delivered, readings.assign(kwh=0.5, channel="Received")])


def green_button(meter_id, readings):
    base = f"/espi/Subscription/1/UsagePoint/{meter_id}/MeterReading/1"
    intervals = "".join(
        f"<IntervalReading><timePeriod><duration>3600</duration><start>{start}</start></timePeriod>"
        f"<value>{round(kwh * 10**9)}</value></IntervalReading>"
        for start, kwh in zip(readings.start.astype("datetime64[s, UTC]").astype("int64"), readings.kwh, strict=True)
    )
    espi = 'xmlns="http://naesb.org/espi"'
    return (
        f'<feed xmlns="http://www.w3.org/2005/Atom"><entry><link rel="self" href="{base}/IntervalBlock/1"/>'
        f"<content><IntervalBlock {espi}>{intervals}</IntervalBlock></content></entry>"
        f'<entry><link rel="self" href="/espi/ReadingType/1"/><content><ReadingType {espi}><uom>72</uom>'
        "<powerOfTenMultiplier>-6</powerOfTenMultiplier></ReadingType></content></entry></feed>"
    )
