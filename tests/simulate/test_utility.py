import numpy as np
import pandas as pd
import pytest

from drspark.methods.towt.model import fit_towt
from drspark.simulate.extremes import SEASONS
from drspark.simulate.files import write_utility
from drspark.simulate.summer import CLOCK, HEAT_WAVE, STATIONS, summer_of
from drspark.simulate.utility import NO_READING, Utility
from tests.conftest import command


@pytest.fixture(scope="module")
def utility():
    blocks = [Utility(2000, 200).block(number) for number in range(8)]
    meters = pd.concat([block.meters.to_pandas() for block in blocks], ignore_index=True)
    wh = np.vstack([block.wh for block in blocks])
    truth = pd.concat(block.truth.to_pandas() for block in blocks)
    meters["takes_part"] = meters.meter_id.isin(truth.meter_id)
    return meters, np.where(wh == NO_READING, np.nan, wh / 1000)


def test_a_seed_fixes_the_utility():
    first, again, other = (Utility(300, 30, seed).block(1).wh for seed in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).mean() > 0.9


def test_the_utility_is_varied_and_its_participants_chose_to_join(utility):
    meters, kwh = utility
    assert meters.takes_part.sum() == 200
    assert meters.groupby(["sector", "climate_zone", "solar"]).ngroups >= 12
    assert ((kwh < 0).any(axis=1) <= meters.solar).all()
    assert (kwh[meters.solar] < 0).any()
    assert 0.002 < np.isnan(kwh).mean() < 0.03
    homes = (meters.sector == "residential") & ~meters.solar
    assert np.nanmean(kwh[homes & meters.takes_part]) > 1.05 * np.nanmean(kwh[homes & ~meters.takes_part])


@pytest.mark.parametrize("share", [0.8, 1])
def test_one_stratum_can_hold_a_chosen_share_of_the_meters(share):
    meters = pd.concat(Utility(1000, 50, one_stratum=share).block(number).meters.to_pandas() for number in range(4))
    assert meters.value_counts(["sector", "climate_zone", "solar"], normalize=True).max() == pytest.approx(share, 0.04)


def test_towt_misjudges_the_heat_wave_even_for_meters_that_do_nothing(utility):
    meters, kwh = utility
    idle = kwh[(meters.station_id == STATIONS[-1]) & ~meters.takes_part & ~meters.solar]
    during = np.concatenate([HEAT_WAVE.events[event_id] for event_id in HEAT_WAVE.events])
    slots, temp_f = CLOCK.slots(HEAT_WAVE.hours), summer_of(0).reported_f[-1]
    on_event_day = np.isin(np.arange(len(HEAT_WAVE.hours)) // 24, during // 24)
    predicted = fit_towt(np.where(on_event_day, np.nan, idle), slots, temp_f).predict(slots, temp_f)
    assert abs(np.nanmean(predicted[:, during] - idle[:, during])) > 0.02 * np.nanmean(idle[:, during])


def test_daily_files_hold_the_same_readings_as_files_by_meter(engine, tmp_path):
    found = []
    for daily in (False, True):
        study = write_utility(Utility(260, 20), tmp_path / str(daily), engine, daily_files=daily)
        found.append(pd.read_parquet(study.parent / "readings").sort_values(["meter_id", "start"], ignore_index=True))
    assert len(list((study.parent / "readings").iterdir())) == len(HEAT_WAVE.hours) // 24
    pd.testing.assert_frame_equal(*found)


@pytest.mark.parametrize("season", ["hot_summer", "cold_winter"])
def test_physical_houses_use_far_more_in_spells_that_lie_beyond_the_other_days(season):
    schedule = SEASONS[season]
    utility = Utility(250, 0, schedule=schedule)
    block = utility.block(0)
    kwh = np.where(block.wh == NO_READING, np.nan, block.wh / 1000)[block.meters.to_pandas().sector == "residential"]
    in_spell = np.isin(range(schedule.days), [hours[0] // 24 for hours in schedule.events.values()])
    load, temp_f = (np.nanmean(each, axis=0).reshape(-1, 24).mean(axis=1) for each in (kwh, utility.reported_f))
    harshness = -temp_f if schedule.is_winter else temp_f
    assert harshness[in_spell].mean() > np.quantile(harshness[~in_spell], 0.95)
    assert load[in_spell].mean() > 1.3 * load[~in_spell].mean()


def test_a_file_that_was_added_to_a_simulation_is_not_deleted_by_the_next(tmp_path):
    assert command("simulate", tmp_path, "--meters", 20)[0] == 0
    (added := tmp_path / "readings" / "june.parquet").write_text("mine")
    before = sorted(tmp_path.rglob("*"))
    code, _, errors = command("simulate", tmp_path, "--meters", 20)
    assert (code, f"{added}: the earlier simulation did not write this" in errors) == (2, True)
    assert sorted(tmp_path.rglob("*")) == before
