"""The layouts in which weather services give out observations."""

from drspark.inputs.columns.download import Download

_CELSIUS_IN_UTC = {"timezone": "UTC", "unit": "C"}
_FROM_PARTS = {"year": "year", "month": "month", "day": "day", "hour": "hour"}
_GHCNH_CODES = {"quality_code": "temperaturequalitycode", "source_code": "temperaturesourcecode"}
_GHCNH_MADE = {"quality": "{quality_code}/{source_code}"}
# A code's meaning depends on the report's source. Any other than these says that the report failed a check.
_GHCNH_QUALITY = [
    (r"5/(22[0-3]|34[78])(\.0)?", "suspect"),
    (r"(?-i:[01459AIMPR]?)(\.0)?/.*", "good"),
    (".*", "suspect"),
]
# "+0033,5" is 3.3 °C of quality 5.
_TENTHS = [(r"\+?9999[,.].", ""), (r"([+-]?\d{1,4})[,.].", r"\1e-1"), ("(.+)", r"not tenths and a code: \1")]

DOWNLOADS = (
    Download(
        "NOAA's GHCNh",
        marks=("temperature", "temperaturequalitycode", "date"),
        columns={"time": "date", **_GHCNH_CODES},
        made=_GHCNH_MADE,
        rewrites={"quality": _GHCNH_QUALITY},
        settings=_CELSIUS_IN_UTC,
    ),
    Download(
        "NOAA's GHCNh",
        marks=("temperature", "temperaturequalitycode", *_FROM_PARTS, "minute"),
        columns={**_FROM_PARTS, "minute": "minute", **_GHCNH_CODES},
        made={"time": "{year}-{month}-{day} {hour}:{minute}", **_GHCNH_MADE},
        rewrites={"time": [(r"(.*):(\d)", r"\1:0\2")], "quality": _GHCNH_QUALITY},
        settings=_CELSIUS_IN_UTC,
    ),
    Download(
        "NOAA's ISD",
        marks=("station", "date", "tmp", "dew|wnd|reporttype|qualitycontrol"),
        columns={"time": "date", "temp_f": "tmp", "dew_point_c": "dew"},
        made={"quality": "{temp_f}"},
        rewrites={
            "temp_f": _TENTHS,
            "dew_point_c": [(r".*[,.][2367]", ""), *_TENTHS],
            "quality": [(r".*[,.][2367]", "suspect"), (".*", "good")],
        },
        settings=_CELSIUS_IN_UTC,
    ),
    Download(
        "Meteostat",
        marks=(*_FROM_PARTS, "temp", "tempsource|rhum"),
        columns={**_FROM_PARTS, "humidity_percent": "rhum"},
        made={"time": "{year}-{month}-{day} {hour}:00"},
        settings=_CELSIUS_IN_UTC,
    ),
    Download(
        "Open-Meteo",
        marks=("time", "temperature2m.{0,2}[cf]"),
        columns={
            "station_id": "locationid",
            "temp_f": "temperature2m.{0,2}[cf]",
            "humidity_percent": "relativehumidity2m",
            "irradiance_w_m2": "shortwaveradiationwm.{1,2}",
        },
        labels={"time_zone": "utcoffsetseconds"},  # it names a zone too, but keeps this offset all year
        made={"quality": "{time}"},
        rewrites={"quality": [(r"time|\d{4}-\d\d-\d\d", "missing"), (".*", "good")]},  # a table of days may follow
        needs_clock=True,
        stamps_sun_at_end=True,
    ),
    Download(
        "Environment Canada",
        marks=("climateid", "datetime(lst|utc)", "tempc"),
        columns={
            "station_id": "climateid",
            "time": "datetime(lst|utc)",
            "temp_f": "tempc",
            "quality": "tempflag",
            "humidity_percent": "relhum",
            "latitude": "latitudey",
            "longitude": "longitudex",
        },
        rewrites={"quality": [("m|na", "missing")]},
    ),
    Download(
        "Iowa Environmental Mesonet",
        marks=("station", "valid(utc)?", "tmpf"),
        columns={"temp_f": "tmpf", "humidity_percent": "relh"},
        rewrites={name: [("m", "")] for name in ("temp_f", "humidity_percent")},
        settings={"timezone": "UTC", "unit": "F"},
    ),
    Download(
        "Iowa Environmental Mesonet",
        marks=("station", "valid(utc)?", "tmpc"),
        columns={"temp_f": "tmpc", "humidity_percent": "relh"},
        rewrites={name: [("m", "")] for name in ("temp_f", "humidity_percent")},
        settings=_CELSIUS_IN_UTC,
    ),
)
