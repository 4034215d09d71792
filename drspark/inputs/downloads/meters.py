"""The layouts in which utilities give out readings. docs/inputs.md says which rest on an assumption."""

from drspark.inputs.columns.download import Download
from drspark.inputs.downloads import cmep, nem12, sce, smarthub

DOWNLOADS = (
    Download(
        "PG&E or another utility that uses Opower",
        marks=("type", "date", "(usage|import)(kwh|therms|ccf)?", "starttime|notes"),
        columns={"commodity": "type", "kwh": "usage(kwh|therms|ccf)?"},
        rewrites={"commodity": [(r"(?:natural )?(electric|gas|water) usage", r"\1")]},
        settings={"stamps": "start"},
        is_ragged=True,
    ),
    Download("SmartHub", marks=("energyconsumptiontimeperiod", "usage.*", "eventsoccurred"), parser=smarthub.rows),
    Download(
        "Southern California Edison",
        marks=("energy.*timeperiod", "usage.*"),
        parser=sce.rows,
        home="America/Los_Angeles",
    ),
    Download(
        "San Diego Gas & Electric",
        marks=("meternumber", "date", "starttime", "duration", "consumption", "generation", "net"),
        columns={"kwh": "net", "delivered": "consumption", "received": "generation", "minutes": "duration"},
        home="America/Los_Angeles",
    ),
    Download(
        "Smart Meter Texas",
        marks=("esiid", "usagedate", "usagestarttime", "usagekwh"),
        columns={
            "meter_id": "esiid",
            "start": "usagestarttime",
            "end": "usageendtime",
            "channel": "consumption(surplus)?generation",
            "quality": "estimatedactual",
        },
        home="America/Chicago",
    ),
    Download(
        "ComEd's anonymous data service",
        marks=("accountidentifier", "intervalreadingdate", r"intervalhr\d{4}energyqty"),
        columns={"meter_id": "accountidentifier", "date": "intervalreadingdate", "minutes": "intervallength"},
        settings={"unit": "kWh"},
        home="America/Chicago",
    ),
    Download(
        "Ameren",
        marks=("startintervaldatetime", "meterid", "usage", "units", "interval"),
        columns={"start": "startintervaldatetime", "minutes": "interval"},
        rewrites={"minutes": [(r"(\d+) ?min", r"\1")]},
        takes_last=True,  # the finer of its two intervals
        home="America/Chicago",
    ),
    Download("Octopus Energy", marks=("consumptionkwh", "start", "end", "!meter.*")),
    Download(
        "ESB Networks",
        marks=("mprn", "readvalue", "readtype", "readdateandendtime"),
        columns={"meter_id": "mprn", "kwh": "readvalue", "channel": "readtype", "end": "readdateandendtime"},
        made={"unit": "{channel}"},
        rewrites={
            "channel": [(r"active (import|export) interval \(kwh?\)", r"\1"), (".*(register|reactive).*", "other")],
            "unit": [(r"active .* interval \((kwh?)\)", r"\1"), (".*(register|reactive).*", "other")],
        },
        settings={"date_order": "dmy"},
        home="Europe/Dublin",
    ),
    Download(
        "Fluvius",
        marks=("vandatum|fromdate", "vantijdstip|fromtime", "ean(code)?", "register", "volume"),
        columns={
            "meter_id": "ean(code)?",
            "date": "vandatum|fromdate",
            "start": "vantijdstip|fromtime",
            "end_date": "totdatum|untildate",
            "end": "tottijdstip|untiltime",
            "channel": "register",
            "kwh": "volume",
            "unit": "eenheid|unit",
            "quality": "validatiestatus|validationstatus",
        },
        rewrites={
            # Gas is plain "Afname", and comes in kWh as well as m³.
            "channel": [
                ("afname (dag|nacht|actief)|offtake (day|night|active)", "delivered"),
                ("injectie (dag|nacht|actief)|injection (day|night|active)", "received"),
                ("afname|offtake|.*reacti(ef|ve).*", "other"),
            ],
            "unit": [("m.{1,2}", "gas")],
            "quality": [
                ("geen verbruik|no consumption", "no use"),
                ("geen gegevens", "missing"),
                ("uitgelezen|geschat|gevalideerd|voorlopig|read", "good"),
            ],
        },
        settings={"date_order": "dmy"},
        home="Europe/Brussels",
    ),
    Download(
        "Ausgrid's solar home data",
        marks=("customer", "generatorcapacity", "consumptioncategory", "date"),
        columns={"meter_id": "customer", "channel": "consumptioncategory"},
        rewrites={
            "channel": [("gc", "delivered"), ("cl", "delivered 2"), ("gg", "received")],
        },
        settings={"unit": "kWh", "date_order": "dmy", "hour_numbers": "clock"},
        home="Australia/Sydney",
    ),
    Download(
        "NEM12",
        record=nem12.FIRST_RECORD,
        parser=nem12.rows,
        settings={"timezone": "+10:00"},  # the market's clock, in every state and season
        doubts_clock=nem12.doubt_about_clock,
        home="Australia/Sydney",
    ),
    Download("CMEP", record=cmep.FIRST_RECORD, parser=cmep.rows, settings={"timezone": "UTC"}),
    Download(
        "MV-90",
        marks=("recorderid", "date", "hour", "in"),
        columns={"meter_id": "recorderid", "end": "hour", "minutes": "in", "unit": "un"},
        rewrites={"end": [(r"(\d)", r"0:0\1"), (r"(\d\d)", r"0:\1"), (r"(\d)[,. ]?(\d?)(\d\d)", r"\1\2:\3")]},
    ),
)
