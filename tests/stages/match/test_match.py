"""Matching on Spark, from load shapes that are put straight into a lake."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

import drspark
from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.pipeline.stage_runner import stage_data
from drspark.settings.study import load_study
from drspark.stages.common.context import Context
from drspark.stages.match import MatchInputs
from drspark.stages.match.stage import choose_comparison_groups
from tests.conftest import Run, embedded_run, other_partitioning
from tests.methods.matching.test_approximate import lifelike_shapes
from tests.methods.matching.test_assignment import crowded_shapes
from tests.reference import plain_matches


def matched(engine, folder, strata, seed=0, **matching):
    rows = [
        (stratum, f"{stratum}-{role}-{number:05d}", role, shape.tobytes())
        for stratum, sides in strata.items()
        for role, shapes in zip(("treatment", "pool"), sides, strict=True)
        for number, shape in enumerate(shapes)
    ]
    shapes = pd.DataFrame(rows, columns=["stratum", "meter_id", "role", "shape_kwh"]).sample(frac=1)
    blank = dict.fromkeys(set(tables.LOAD_SHAPES.schema.names) - set(shapes))
    lake = Lake(str(folder), engine)
    lake.write(tables.LOAD_SHAPES, shapes.assign(**blank | {"sampling_start": date(2024, 7, 1)}))
    engine.start()
    study = load_study({"timezone": "UTC", "matching": matching})
    with lake.scratch():
        choose_comparison_groups(MatchInputs(study.matching, seed), stage_data(Context(study, lake)))
    return Run(None, folder)


def pairs_in(matches, stratum):
    rows = matches[matches.stratum == stratum]
    numbers = (rows[f"{side}_meter_id"].str[-5:].astype(int) for side in ("treatment", "comparison"))
    return set(zip(*numbers, rows["round"], strict=True))


def test_strata_cut_into_shards_get_the_pairs_of_the_full_table(engine, tmp_path):
    small = tuple(shapes[:size] for shapes, size in zip(crowded_shapes(2), (9, 60), strict=True))
    strata = {"twins": crowded_shapes(0), "crowded": crowded_shapes(1), "small": small}
    matches = matched(engine, tmp_path, strata, shard_meters=150)["matches"]
    for stratum, (treatment, pool) in strata.items():
        assert pairs_in(matches, stratum) == plain_matches(treatment, pool, 4)


def test_a_small_pool_is_matched_to_a_seeded_sample_of_participants(engine, tmp_path):
    shapes = np.random.default_rng(0).normal(size=(81, 168))
    runs = [
        matched(engine, tmp_path / str(n), {"s": (shapes[:40], shapes[40:])}, seed) for n, seed in enumerate((0, 0, 1))
    ]
    first, again, other = (pairs_in(run["matches"], "s") for run in runs)
    assert first == again != other
    drawn = sorted(participant for participant, _, _ in first)
    assert len(drawn) == 41 // 4
    assert first == {(drawn[a], b, number) for a, b, number in plain_matches(shapes[drawn], shapes[40:], 1)}
    assert "participants_sampled" in runs[0]["match_groups"].warnings[0]


def test_a_stratum_column_that_meters_lack_is_refused(planted_run):
    study = {"timezone": "UTC", "matching": {"strata": ["lsee"]}}
    with pytest.raises(drspark.InputError, match=r"no column 'lsee'.*Did you mean 'lse'"):
        embedded_run(study, lake=planted_run.lake, stages=["shapes"])


def test_approximate_matching_in_shards_keeps_the_rules_whatever_the_partitioning(engine, tmp_path):
    treatment, pool = lifelike_shapes(0, 300, 9000)
    settings = {"search": "approximate", "probes": 2, "min_recall": 0, "shard_meters": 3000}
    first = matched(engine, tmp_path / "first", {"s": (treatment, pool)}, **settings)
    with other_partitioning(engine):
        again = matched(engine, tmp_path / "again", {"s": (treatment, pool)}, **settings)

    pairs = pairs_in(first["matches"], "s")
    assert pairs == pairs_in(again["matches"], "s")
    assert len({meter for _, meter, _ in pairs}) == len({(participant, n) for participant, _, n in pairs}) == 1200
    group = first["match_groups"].iloc[0]
    assert group.search == "approximate"
    assert 0.5 < group.recall < 0.98
    assert "low_recall" in group.warnings
