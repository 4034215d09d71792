"""Studies without `meters` or `participation`, from customers' own downloads."""

import zipfile

import pandas as pd
import pytest

from tests.conftest import Run, command, run_study
from tests.inputs.download_samples import PACIFIC, SAMPLES
from tests.inputs.resave import green_button, local
from tests.shared_data import shared

ZONE = "America/Chicago"
DAYS = ["2014-07-22", "2014-08-07", "2014-08-25", "2014-09-04"]


def test_three_files_give_a_real_buildings_planted_saving_and_a_report(tmp_path):
    data = shared("campuses")
    rows = pd.read_parquet(data / "readings.parquet", filters=[("meter_id", "==", "Office_Mada")])
    start = pd.Series(local(rows.start.dt.tz_localize("UTC"), ZONE))
    saving = 0.2 * rows.kwh * (start.str[:10].isin(DAYS) & start.str[11:13].between("14", "17"))
    pd.DataFrame({"Start": start, "Usage (kWh)": rows.kwh - saving}).to_csv(tmp_path / "export (3).csv", index=False)
    weather = pd.read_parquet(data / "weather.parquet", filters=[("station_id", "==", "chicago")])
    parts = {name: getattr(weather.time.dt, name) for name in ("year", "month", "day", "hour")}
    pd.DataFrame(parts | {"temp": ((weather.temp_f - 32) / 1.8).round(1), "rhum": 50}).to_csv(
        tmp_path / "72530.csv.gz", index=False
    )
    (tmp_path / "calls.csv").write_text("Date,Start,End\n" + "".join(f"{day},2 PM,6 PM\n" for day in DAYS))

    assert command("init", tmp_path, "--timezone", ZONE)[0] == 0
    run = run_study(tmp_path / "study.toml", tmp_path / "lake")

    found = run["event_impacts"].query("method == 'calibrated'").sort_values("event_id")
    truth = saving.groupby(start.str[:10]).sum()[DAYS].to_numpy()
    assert ((found.savings_low_kwh <= truth) & (truth <= found.savings_high_kwh)).sum() >= 3
    assert found.savings_kwh.sum() == pytest.approx(truth.sum(), rel=0.2)
    assert found.differs_from_zero.all()
    assert "every meter" in run.printed
    assert list(run["meters"].meter_id) == ["export"]
    assert '<section id="match" hidden>' in (tmp_path / "lake/report/index.html").read_text()
    assert command("audit", run.study)[0] == 0


def ingested(folder, weather=("meteostat",)):
    """The hours of each meter that the folder `usage` gives."""
    for layout in weather:
        (folder / f"{layout}.csv").write_text(SAMPLES[layout].made("2025-07-01", days=20)[0])
    (folder / "events.csv").write_text("start,end\n2025-07-10 16:00,2025-07-10 18:00\n")
    if not (folder / "study.toml").exists():
        assert command("init", folder, "--timezone", PACIFIC)[0] == 0
    code, _, errors = command("ingest", folder / "study.toml")
    if code:
        return errors
    assert command("export", folder / "study.toml", "readings", "--out", folder / "lake" / "out.csv")[0] == 0
    return pd.read_csv(folder / "lake" / "out.csv", dtype={"meter_id": str}).groupby("meter_id").size().to_dict()


def download(account, first, last, seed):
    """Days `first` to `last` of one customer's July."""
    lines = SAMPLES["opower"].made("2025-07-01", days=12, seed=seed)[0].splitlines(keepends=True)
    return "".join(lines[:6] + lines[6 + 96 * (first - 1) : 6 + 96 * last]).replace("Number,77", f"Number,{account}")


def test_one_customers_downloads_merge_and_other_customers_stay_apart_as_files_arrive(tmp_path):
    (usage := tmp_path / "usage").mkdir()
    (usage / "early.csv").write_text(download(1, 1, 5, seed=1))
    (usage / "early (1).csv").write_text(download(1, 4, 7, seed=1))
    with zipfile.ZipFile(usage / "neighbour.zip", "w") as archive:
        archive.writestr("next door.csv", download(2, 1, 3, seed=2))
    assert ingested(tmp_path) == {"early": 7 * 24, "next door": 3 * 24}

    (usage / "later.csv").write_text(download(1, 7, 12, seed=1))
    (usage / "early (2).csv").write_text(download(3, 1, 4, seed=3))
    assert ingested(tmp_path) == {"early": 12 * 24, "early (2)": 4 * 24, "next door": 3 * 24}
    assert len(Run(None, tmp_path / "lake")["participation"]) == 3


def test_green_button_customers_with_one_usage_point_id_stay_apart(tmp_path):
    (usage := tmp_path / "usage").mkdir()
    hours = pd.date_range("2025-07-01", periods=48, freq="h", tz=PACIFIC).tz_convert("UTC")
    for customer in (1, 2):
        feed = green_button("1", pd.DataFrame({"start": hours, "kwh": customer}))
        (usage / f"home {customer}.xml").write_text(feed.replace("Subscription/1", f"RetailCustomer/{customer}"))
    assert ingested(tmp_path) == {"home 1": 48, "home 2": 48}


def test_several_stations_need_a_mapping_and_the_one_that_is_asked_for_is_enough(tmp_path):
    (tmp_path / "home.csv").write_text(download(1, 1, 3, seed=1))
    assert "columns meter_id and station_id" in ingested(tmp_path, ["meteostat", "iem"])
    (tmp_path / "mapping.csv").write_text("meter_id,station_id\nhome,XYZ\n")
    with (tmp_path / "study.toml").open("a") as study:
        study.write('[inputs.meters]\npath = "mapping.csv"\n')
    assert ingested(tmp_path, ["meteostat", "iem"]) == {"home": 72}
