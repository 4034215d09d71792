"""Downloads in each layout, written from a planted load. They are made up, and follow docs/inputs.md."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd

PACIFIC, CENTRAL, SYDNEY = "America/Los_Angeles", "America/Chicago", "Australia/Sydney"
SAMPLES = {}


@dataclass
class Sample:
    write: object
    zone: str
    minutes: int
    exports: bool = False
    name: str = "usage"  # the id of its meter or station
    kind: str = "readings"
    clock: str | None = None  # of its days, if that is not the study's
    settings: tuple = ()

    def made(self, first_day, days=3, seed=0):
        """The file's text, and its true value by hour in UTC."""
        edges = pd.DatetimeIndex([first_day, pd.Timestamp(first_day) + timedelta(days)]).tz_localize(
            self.clock or self.zone
        )
        starts = pd.date_range(*edges, freq=f"{self.minutes}min", inclusive="left")
        random = np.random.default_rng(seed)
        rows = pd.DataFrame({"start": starts, "end": starts + timedelta(minutes=self.minutes)})
        rows["taken"] = random.integers(100, 900, len(rows)) / 1000
        rows["sent"] = random.integers(0, 400, len(rows)) / 1000 * self.exports
        rows["celsius"] = np.round(
            18 + 6 * np.sin((starts.tz_convert(self.zone).hour - 9) * np.pi / 12) + rows.taken, 1
        )
        value = rows.taken - rows.sent if self.kind == "readings" else rows.celsius * 1.8 + 32
        hours = value.groupby(starts.tz_convert("UTC").floor("h")).agg("sum" if self.kind == "readings" else "mean")
        return "\n".join(self.write(list(rows.itertuples()))) + "\n", hours


def sample(*arguments, **options):
    def register(write):
        SAMPLES[write.__name__] = Sample(write, *arguments, **options)

    return register


def by_day(rows):
    days = {}
    for row in rows:
        days.setdefault(row.start.date(), []).append(row)
    return days.items()


@sample(PACIFIC, 15, exports=True)
def opower(rows):
    yield from ["Name,A HOUSE", 'Address,"1 ELM ST, ELMTOWN"', "Account Number,77", "Service,Service 1", ""]
    yield "TYPE,DATE,START TIME,END TIME,IMPORT (kWh),EXPORT (kWh),COST,NOTES"
    for r in rows:
        last = r.end - timedelta(minutes=1)
        note = ",* estimated" * (r.Index % 50 == 7)
        yield f"Electric usage,{r.start:%F,%H:%M},{last:%H:%M},{r.taken},{r.sent},$0.10{note}"


@sample(PACIFIC, 60, exports=True)
def sce(rows):
    yield from ["Energy Usage Information", '"For location: 1 ELM ST"', "", "Detailed Usage"]
    for day, of_day in by_day(rows):
        for direction, column in (("Delivered", "taken"), ("Received", "sent")):
            yield from ["", f'"Data for period starting: {day} 00:00:00\xa0 for 24 hours"']
            yield f"Energy\xa0 {direction} time period,Usage {direction}(Real energy in kilowatt-hours),Reading quality"
            yield from (f'"{r.start:%F %T}\xa0 to {r.end:%F %T}","{getattr(r, column)}",""' for r in of_day)


@sample(CENTRAL, 60, exports=True)
def smarthub(rows):
    for value in (lambda r: -r.sent, lambda r: r.taken, lambda r: r.taken - r.sent):
        yield from [
            " Usage Information",
            " For: 0042",
            " Type of readings: Electricity, Energy Consumption",
        ]
        yield f" Interval Blockdata for period starting:, {rows[0].start:%F %H:%M}  for 3 days"
        yield " Energy consumption time period,Usage(Real energy in kilowatt-hours),Events occurred"
        yield from (f" {r.start:%F %H:%M} to {r.end:%F %H:%M},{value(r):.3f},," for r in rows)


@sample(PACIFIC, 15, exports=True, name="0042")
def sdge(rows):
    yield from ["Name,A HOUSE", "Resource,Electric", "Meter Number,0042", "Interval UOM,Minute(s)", "UOM,kWh"]
    yield "Meter Number,Date,Start Time,Duration,Consumption,Generation,Net"
    for r in rows:
        yield f'"0042","{r.start:%m/%d/%Y}","{r.start:%I:%M %p}","15","{r.taken}","{r.sent}","{r.taken - r.sent:.3f}"'


@sample(CENTRAL, 15, exports=True, name="10443720000000042")
def texas(rows):
    yield "ESIID,USAGE_DATE,REVISION_DATE,USAGE_START_TIME,USAGE_END_TIME,USAGE_KWH,ESTIMATED_ACTUAL,CONSUMPTION_SURPLUSGENERATION"  # noqa: E501
    for r in rows:
        for kind, kwh in (("Consumption", r.taken), ("Surplus Generation", r.sent)):
            yield f"'10443720000000042,{r.start:%m/%d/%Y},12/01/2025 6:00,{r.start:%H:%M},{r.end:%H:%M},{kwh},A,{kind}"


@sample(CENTRAL, 30, name="1000000000000000042")
def comed(rows):
    ends = [f"INTERVAL_HR{half // 2:02d}{half % 2 * 30:02d}_ENERGY_QTY" for half in range(1, 51)]
    yield ",".join(["ZIP_CODE,ACCOUNT_IDENTIFIER,INTERVAL_READING_DATE,INTERVAL_LENGTH,TOTAL_REGISTERED_ENERGY", *ends])
    for day, of_day in by_day(rows):
        cells = [str(r.taken) for r in of_day] + [""] * (50 - len(of_day))
        yield f"60601,1000000000000000042,{day:%m/%d/%Y},30,{sum(r.taken for r in of_day):.3f}," + ",".join(cells)


@sample("Europe/London", 30)
def octopus(rows):
    yield "Consumption (kWh), Start, End"
    yield from (f"{r.taken:.20f}, {r.start.isoformat()}, {r.end.isoformat()}" for r in rows)


@sample("Europe/Dublin", 30, exports=True, name="10000000042")
def esb(rows):
    yield "MPRN,Meter Serial Number,Read Value,Read Type,Read Date and End Time"
    for r in reversed(rows):
        for kind, kwh in (("Export", r.sent), ("Import", r.taken)):
            yield f"10000000042,0007,{2 * kwh:.6f},Active {kind} Interval (kW),{r.end:%d-%m-%Y %H:%M}"


@sample("Europe/Brussels", 15, exports=True, name="541000000000000042")
def fluvius(rows):
    yield "Van (datum);Van (tijdstip);Tot (datum);Tot (tijdstip);EAN-code;Meter;Register;Volume;Eenheid;Validatiestatus"
    for r in rows:
        for kind, kwh in (("Afname", r.taken), ("Injectie", r.sent)):
            value = f"{kwh};kWh;Uitgelezen".replace(".", ",") if kwh else ";kWh;Geen verbruik"
            times = f"{r.start:%d-%m-%Y;%T};{r.end:%d-%m-%Y;%T}"
            yield f'{times};="541000000000000042";1SAG1;{kind} {"Dag" if 7 <= r.start.hour < 22 else "Nacht"};{value}'


@sample("Europe/Brussels", 15, exports=True, name="541000000000000042")
def fluvius_in_english(rows):
    yield "From (date);From (time);Until (date);Until (time);EAN code;Meter;Register;Volume;Unit;Validation status"
    for r in rows:
        for kind, kwh in (("Offtake Day", r.taken), ("Injection Night", r.sent)):
            value = f"{kwh};kWh;Read".replace(".", ",") if kwh else ";kWh;No consumption"
            yield f'{r.start:%d/%m/%Y;%T};{r.end:%d/%m/%Y;%T};="541000000000000042";1SAG1;{kind};{value}'


@sample(SYDNEY, 30, name="M42")
def a_second_late(rows):
    yield "meter,startTime,endTime,kwh"
    yield from (f"M42,{(r.start + timedelta(seconds=1)).isoformat()},{r.end.isoformat()},{r.taken}" for r in rows)


@sample(SYDNEY, 30, name="M42")
def a_minute_late(rows):
    yield "meter,start,end,kwh"
    yield from (f"M42,{(r.start + timedelta(minutes=1)).isoformat()},{r.end.isoformat()},{r.taken}" for r in rows)


@sample(SYDNEY, 30, exports=True, name="NMI0000042", clock="Etc/GMT-10")
def nem12_with_an_exchange(rows):
    """The new meter goes in at 11:00 on the second day, and each marks the other's time as null."""
    days, swap = list(by_day(rows)), 48 + 22
    yield "100,NEM12,202501010000,FROM,TO"
    for suffix in ("E1", "B1", "E2", "B2"):
        listed, serial, own_days = ("E1B1", 7, days[:2]) if "1" in suffix else ("E2B2", 8, days[1:])
        yield f"200,NMI0000042,{listed},1,{suffix},N1,{serial},kWh,30,"
        for day, of_day in own_days:
            cells = ",".join(
                str((r.taken if "E" in suffix else r.sent) * ((r.Index < swap) == (serial == 7))) for r in of_day
            )
            yield f"300,{day:%Y%m%d},{cells},{'V' if day == days[1][0] else 'A'},,,20250101000000,"
            if day == days[1][0]:
                early, late = "AN" if serial == 7 else "NA"
                yield from (f"400,1,22,{early},,", f"400,23,48,{late},,")
    yield "900"


@sample(SYDNEY, 15, exports=True, name="NMI0000042", clock="Etc/GMT-10")
def nem12(rows):
    yield "100,NEM12,202501010000,FROM,TO"
    registers = {"E1": lambda r: 1000 * r.taken - 50, "E2": lambda r: 50, "B1": lambda r: 1000 * r.sent, "Q1": id}
    for suffix, value in registers.items():
        yield f"200,NMI0000042,E1E2B1Q1,1,{suffix},N1,7,{'VArh' if suffix == 'Q1' else 'Wh'},15,"
        for day, of_day in by_day(rows):
            cells = ",".join("9" if suffix == "Q1" else f"{value(r):.0f}" for r in of_day)
            yield f"300,{day:%Y%m%d},{cells},A,,,20250101000000,"
    yield "900"


@sample(PACIFIC, 30, name="M42")
def cmep(rows):
    for first in range(0, len(rows), 20):
        some = rows[first : first + 20]
        triples = ",".join(f"{r.end.tz_convert('UTC'):%Y%m%d%H%M},,{r.taken / 4:.5f}" for r in some)
        yield f"MEPMD01,19970819,UDC,A1,ESP,C1,202501010000,M42,OK,E,KWH,4,00000030,{len(some)},{triples},"


@sample(CENTRAL, 30, name="0042", clock="Etc/GMT+6", settings=(("timezone", "standard"),))
def mv90(rows):
    yield "RECORDER ID,DATE,HOUR,IN,UN,KW,KVAR"
    for r in rows:
        yield f"0042,{r.start:%m/%d/%y},{100 * r.end.hour + r.end.minute or 2400},30,KW,{2 * r.taken:.3f},1.5"


@sample("America/New_York", 20, name="M42")
def mdm(rows):
    yield "METER_ID,INTERVAL_END,TIME_ZONE,VALUE,UOM,MULTIPLIER,QUALITY"
    yield from (f"M42,{r.end:%F %T,%Z},{r.taken / 40:.6f},KWH,40,VALID" for r in rows)


@sample(PACIFIC, 20, kind="weather", name="USW00000042", clock="UTC")
def ghcnh(rows):
    yield "STATION|DATE|LATITUDE|LONGITUDE|temperature|temperature_Quality_Code|dew_point_temperature"
    for r in rows:
        yield f"USW00000042|{r.start:%FT%T}|36.5|-119.5|{r.celsius}|5|3.0"
        if r.Index % 30 == 0:
            yield f"USW00000042|{r.start + timedelta(minutes=5):%FT%T}|36.5|-119.5|{r.celsius + 9}|7|3.0"


@sample(CENTRAL, 30, kind="weather", name="720042-00042", clock="UTC")
def isd(rows):
    for r in rows:
        start = f"000072004200042{r.start:%Y%m%d%H%M}7+41500-088500FM-15+0200KXXX V030"
        yield f"{start}2505N004152200059N0160935N5{round(10 * r.celsius):+05d}5-00125102105"


@sample(CENTRAL, 60, kind="weather", name="72004200042", clock="UTC")
def isd_csv(rows):
    yield '"STATION","DATE","REPORT_TYPE","TMP","DEW"'
    yield from (f'"72004200042","{r.start:%FT%T}","FM-15","{round(10 * r.celsius):+05d},5","+9999,9"' for r in rows)


@sample(PACIFIC, 60, kind="weather", clock="UTC")
def meteostat(rows):
    yield "year,month,day,hour,temp,temp_source,rhum"
    yield from (f"{r.start.year},{r.start.month},{r.start.day},{r.start.hour},{r.celsius},metar,40" for r in rows)


@sample(PACIFIC, 60, kind="weather", clock="Etc/GMT+8")
def open_meteo(rows):
    yield "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation"
    yield from ["36.5,-119.5,90.0,-28800,America/Los_Angeles,GMT-8", ""]
    yield "time,apparent_temperature (°F),temperature_2m (°F)"
    yield from (f"{r.start:%FT%H:%M},20,{r.celsius * 1.8 + 32:.2f}" for r in rows)


@sample("America/Toronto", 60, kind="weather", name="6100042", clock="Etc/GMT+5")
def canada(rows):
    yield "Longitude (x),Station Name,Climate ID,Date/Time (LST),Year,Month,Day,Time (LST),Temp (°C),Temp Flag"
    yield from (f"-79.6,ELMTOWN,6100042,{r.start:%F %H:%M,%Y,%m,%d,%H:%M},{r.celsius}," for r in rows)


@sample(CENTRAL, 30, kind="weather", name="XYZ", clock="UTC")
def iem(rows):
    yield "station,valid,tmpf,dwpf,relh"
    for r in rows:
        yield f"XYZ,{r.start:%F %H:%M},{r.celsius * 1.8 + 32:.2f},M,M"
        yield f"XYZ,{r.start + timedelta(minutes=5):%F %H:%M},M,M,M"
