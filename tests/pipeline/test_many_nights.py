"""Forty nightly runs, with corrections and compactions. Delta writes a checkpoint every ten commits."""

import pandas as pd
import pytest

from tests import nights
from tests.conftest import Run, assert_same_tables, embedded_run, run_study

DAYS = pd.date_range("2024-07-30", periods=40).strftime("%Y-%m-%d")
STAGES = ["ingest", "shapes", "match", "impacts", "settle"]
CORRECTIONS = {8: ("2024-07-20 17:00", 0.5), 16: ("2024-08-12 17:00", 0.2), 33: ("2024-08-12 17:00", 0.1)}
COMPACTIONS = (14, 29)


@pytest.mark.slow
def test_every_night_can_be_audited(spark, tmp_path):
    run = Run(nights.start(tmp_path / "nightly", DAYS[0]), tmp_path / "nightly/lake")
    final = nights.READINGS.copy()
    for night, day in enumerate(DAYS):
        nights.send(run.study.parent, day, nights.of_day(day))
        if night in CORRECTIONS:
            hour, kwh = CORRECTIONS[night]
            nights.send(run.study.parent, f"correction {night}", corrected := nights.correction(kwh, hour))
            final.loc[corrected.index, "kwh"] = kwh
        # Every third night measures too, which still takes those tables past a checkpoint.
        embedded_run(run.study, stages=["ingest", "settle"] if night % 3 else STAGES)
        if night in COMPACTIONS:
            run_study(run.study, run.lake, "compact")

    assert len(list((run.lake / "readings/_delta_log").glob("*.checkpoint.parquet"))) >= 3
    run_ids = run["runs"].query("stages != 'compact'").sort_values("number").run_id.tolist()
    assert len(run_ids) == 40
    audits = [("embedded", run_id) for run_id in run_ids] + [("spark", run_ids[night]) for night in (15, 25)]
    for engine, run_id in audits:
        printed = run_study(run.study, run.lake, "audit", "--run", run_id, "--engine", engine).printed
        assert "the run is reproduced" in printed
    assert "The lake is whole" in run_study(run.study, run.lake, "verify").printed

    at_once = Run(nights.start(tmp_path / "at once", DAYS[0]), tmp_path / "at once/lake")
    nights.send(at_once.study.parent, "history", final)
    embedded_run(at_once.study, stages=STAGES)
    assert_same_tables(run, at_once, but=["readings", "ingest_counts"], stages=STAGES)
