from drspark.settings.study import load_study
from tests import planted
from tests.conftest import command
from tests.inputs.without_spark import saved


def test_init_tells_inputs_by_their_content(tmp_path):
    frames = planted.inputs()
    (tmp_path / "drop").mkdir()
    for day in ("mon", "tue"):
        frames["readings"].head().rename(columns={"start": "Timestamp"}).to_csv(tmp_path / "drop" / day, index=False)
    frames["weather"].to_parquet(tmp_path / 'a "b".dat')
    frames["events"].to_excel(tmp_path / "calls.xlsx", index=False)
    saved(tmp_path, "MeterID,SiteID,MeterType\nm,s,electric", "1.csv")
    saved(tmp_path, "SiteID,Latitude,Longitude,Link to LSE\ns,37,-122,x", "2.csv")
    saved(tmp_path, "Rate,Sector\nE1,Res", "3.csv")
    saved(tmp_path, "Meter ID,noon,late\nm,TRUE,FALSE", "4.csv")
    saved(tmp_path, "evening\nm", "evening.csv")
    saved(tmp_path, "Event,Bid kW,Start,End\nnoon,5,2024-08-14 11:00,2024-08-14 12:00", "5.csv")
    saved(tmp_path, "Event,Start,End\nBIP,2024-08-14 11:00,2024-08-14 12:00", "Other programs.csv")
    saved(tmp_path, "Meter ID\nm", "controls.csv")
    saved(tmp_path, "Dear all,\nhere are the files, at last.", "notes.txt")
    saved(tmp_path, "Call me\nabout these", "todo.txt")

    code, printed, _ = command("init", tmp_path)

    assert code == 0
    inputs = load_study(tmp_path / "study.toml").inputs
    assert {name: [path.removeprefix(f"{tmp_path}/") for path in each.path] for name, each in inputs if each.path} == {
        "readings": ["drop"],
        "weather": ['a "b".dat'],
        "events": ["calls.xlsx"],
        "meters": ["1.csv"],
        "sites": ["2.csv"],
        "rates": ["3.csv"],
        "bids": ["5.csv"],
        "other_events": ["Other programs.csv"],
        "control_group": ["controls.csv"],
        "participation": ["4.csv", "evening.csv"],
    }
    assert "Not recognised: notes.txt, todo.txt" in printed
    assert "inputs.readings.stamps" in (tmp_path / "study.toml").read_text()


def test_init_never_overwrites_a_study(tmp_path):
    study = saved(tmp_path, "mine", "study.toml")
    assert command("init", tmp_path)[0] == 2
    assert study.read_text() == "mine"
