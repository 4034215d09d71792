"""The whole Cambridge study, delivered in other forms, gives the same readings and impacts."""

import pandas as pd
import pytest

import drspark
from tests.conftest import Run, assert_same_tables, command, run_study
from tests.inputs.resave import in_intervals, local, row_a_day
from tests.shared_data import shared

ZONE = "Europe/London"


@pytest.fixture(scope="module")
def original():
    folder = shared("cambridge")
    frames = {name: pd.read_csv(folder / f"{name}.csv") for name in ("meters", "events", "participation")}
    for name, column in (("readings", "start"), ("weather", "time")):
        rows = pd.read_parquet(folder / f"{name}.parquet")
        frames[name] = rows.assign(**{column: rows[column].dt.tz_localize("UTC")})
    return frames


def test_appendix_b_files_through_init(cambridge, original, tmp_path):
    meters, events, weather = original["meters"], original["events"], original["weather"]
    traces = in_intervals(original["readings"].replace({"kwh": {0: float("nan")}}), 60)
    traces = pd.DataFrame(
        {"MeterID": traces.meter_id, "Unit": "electric", "Interval": "hourly", "Value": traces.kwh}
        | {name.title(): local(traces[name], ZONE, "%Y-%m-%d %H:%M:%S") for name in ("start", "end")}
    )
    (tmp_path / "traces").mkdir()
    traces.to_csv(
        tmp_path / "traces" / "electric.csv.gz", index=False, compression={"method": "gzip", "compresslevel": 1}
    )
    traces.head(5).assign(MeterID="boiler").to_csv(tmp_path / "traces" / "gas.csv", index=False)
    sites = "site " + meters.meter_id
    devices = pd.DataFrame({"MeterID": meters.meter_id, "SiteID": sites, "MeterType": "electric"})
    pd.concat([devices, devices.head(1).assign(MeterID="boiler", MeterType="gas")]).to_csv(
        tmp_path / "meters.csv", index=False
    )
    described = {"Latitude": 52.2, "Longitude": 0.12, "Rate": "B-19", "Climate Zone": meters.climate_zone}
    pd.DataFrame({"SiteID": sites, "Link to LSE": "said " + meters.meter_id} | described).to_excel(
        tmp_path / "sites.xlsx", index=False
    )
    (tmp_path / "rates.csv").write_text("rate_code,sector\nB19,Commercial\nE1,Res\n")
    hours = (pd.to_datetime(events.end) - pd.to_datetime(events.start)).dt.seconds // 3600
    calls = {"EventID": events.event_id, "EventStart": events.start, "Duration": hours.map("{}:00".format)}
    pd.DataFrame(calls).to_csv(tmp_path / "events.csv", index=False, sep="\t", encoding="utf-16")
    pairs = original["participation"]
    pd.crosstab("said " + pairs.meter_id, pairs.event_id).astype(bool).to_csv(
        tmp_path / "called.csv", index_label="Meter ID"
    )
    nearer_but_broken = weather.head(50).assign(station_id="roof", lat=52.2, lon=0.12)
    far = weather.assign(station_id="far", lat=53, lon=0, temp_f=weather.temp_f + 9)
    pd.concat([weather.assign(lat=52.3, lon=0.1), nearer_but_broken, far]).to_parquet(tmp_path / "weather.parquet")

    assert command("init", tmp_path, "--timezone", ZONE)[0] == 0
    again = run_study(tmp_path / "study.toml", tmp_path / "lake")

    assert_same_tables(again, cambridge, but=["ingest_counts", "meters", "weather"])
    assert set(again["meters"].derived) == {"sector:rate_code station_id:coordinates solar:readings"}
    assert again["ingest_counts"].query("reason == 'gas_meter'").set_index("input").rows.to_dict() == {
        "meters": 1,
        "readings": 5,
    }


@pytest.mark.slow
def test_delta_and_catalog_tables_and_a_file_for_each_event(cambridge, original, spark, tmp_path):
    wide = spark.createDataFrame(row_a_day(original["readings"], ZONE))
    wide.limit(9).withColumn("kWh1", wide.kWh1 + 1).write.format("delta").save(str(tmp_path / "readings"))
    wide.write.format("delta").mode("overwrite").save(str(tmp_path / "readings"))
    spark.createDataFrame(original["meters"]).createOrReplaceTempView("cambridge_meters")
    for event_id, pairs in original["participation"].groupby("event_id"):
        pairs[["meter_id"]].to_csv(tmp_path / f"{event_id} (final).csv", index=False, header=[event_id])
    inputs = {
        "readings": {"path": tmp_path / "readings", "zero_is_missing": True},
        "weather": {"path": (shared("cambridge") / "weather.parquet").resolve().as_uri(), "timezone": "UTC"},
        "meters": {"table": "cambridge_meters"},
        "events": {"path": shared("cambridge") / "events.csv"},
        "participation": {"path": f"{tmp_path.as_uri()}/*.csv"},
    }
    drspark.run({"timezone": ZONE, "inputs": inputs}, lake=tmp_path / "lake", spark=spark)
    assert_same_tables(Run(None, tmp_path / "lake"), cambridge, but=["ingest_counts"])
