import re

import numpy as np
import pandas as pd
import pytest

from tests import planted
from tests.conftest import Run, command, embedded_run


@pytest.fixture(scope="module")
def odd_study(tmp_path_factory):
    """pool03 is participant 0000 under the utility's id; pool04 spikes, pool05 is huge, and pool06 exports."""
    frames = planted.inputs()
    readings, meters = frames["readings"], frames["meters"]
    readings.loc[readings.query("meter_id == 'pool04'").index[100], "kwh"] = 5000
    readings.loc[readings.meter_id == "pool05", "kwh"] *= 5000
    readings.loc[readings.query("meter_id in ['pool06', 'pool07']").index[::24], "kwh"] = -1
    meters = meters.assign(
        SAID=np.where(meters.meter_id == "0000", "pool03", None), solar=np.where(meters.meter_id == "pool07", "N", "")
    )
    study = planted.write(tmp_path_factory.mktemp("odd"), readings=readings, meters=meters)
    study.write_text(study.read_text() + 'quality.set_apart = ["spike"]\n')
    return study


def test_check_shows_coverage_strata_and_suspicions_and_leaves_no_lake(odd_study):
    code, printed, errors = command("check", odd_study)
    assert code == 0, errors
    for flag, meter_id in (
        ("stuck", "zero00"),
        ("spike", "pool04"),
        ("outsized", "pool05"),
        ("exports_without_solar", "pool07"),
    ):
        assert f"Suspect: meters, {flag}, 1: id='{meter_id}'" in printed
    # Two of the nine participants lack their first three weeks. The data end before `late`'s baseline period does.
    assert re.search(r"evening +9 +7 +7 +9 +100%", printed)
    assert re.search(r"late +9 +7 +7 +9 +92%", printed)
    assert re.search(rf"{planted.HOMES} +5 +4 +41 +38 ", printed)
    assert re.search("residential/14/non_solar +1 +1 +0 +0 +no_comparison_group", printed)
    assert not (odd_study.parent / "lake").exists()


def test_aliases_and_chosen_outliers_leave_the_pool_and_other_outliers_stay(odd_study, tmp_path):
    embedded_run(odd_study, lake=tmp_path, stages=["ingest", "shapes"])
    run = Run(odd_study, tmp_path)
    reason, meters = run["load_shapes"].set_index("meter_id").reason, run["meters"].set_index("meter_id")
    assert reason[["pool03", "pool04", "pool05"]].tolist() == ["same_customer_as_participant", "spike", None]
    assert meters["flags"]["pool05"] == "outsized"
    assert (meters.query("solar").index.tolist(), meters.derived["pool06"]) == (["pool06"], "solar:readings")
    assert set(run["readings"].query("solar").meter_id) == {"pool06"}


def test_check_lists_the_faults_of_every_input_at_once(tmp_path):
    frames = planted.inputs()
    study = planted.write(
        tmp_path,
        events=frames["events"].replace("2024-08-14 13:00", "2024-08-14 1:00"),
        weather=frames["weather"].drop(columns="temp_f"),
        meters=frames["meters"].replace("non_residential", "shop?"),
        participation=pd.DataFrame({"meter_id": ["stranger"], "event_id": "noon"}),
        readings=frames["readings"].head(99).assign(kwh="?"),
    )
    code, _, errors = command("check", study, "--lake", study / "cannot be written")
    assert code == 2
    for name in frames:
        assert f"{name}.csv: " in errors


def test_too_many_rejected_rows_stop_a_run_before_it_writes(tmp_path):
    readings = planted.inputs()["readings"].head(1000)
    study = planted.write(tmp_path, readings=readings.assign(kwh=readings.kwh.mask(readings.index < 30)))
    study.write_text(study.read_text() + "quality.max_rejected_share = 0.02\n")
    code, _, errors = command("run", study)
    assert code == 2
    assert "3.0% of the readings rows are rejected, which is over quality.max_rejected_share = 0.02" in errors
    assert not (tmp_path / "lake").exists()
