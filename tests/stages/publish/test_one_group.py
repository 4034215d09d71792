import pandas as pd

from drspark.engine.embedded import Embedded
from drspark.engine.tasks import to_arrow
from drspark.pipeline.run import open_study
from drspark.settings.study import load_study
from drspark.stages.publish.clamped_sums import population
from tests.conftest import run_study
from tests.small_study import HOURS, shop, write


def test_a_meter_that_gets_solar_between_events_stays_in_one_group(tmp_path):
    sun_kwh = 90 * ((HOURS.hour >= 11) & (HOURS.hour < 14))
    loads = {f"m{seed:02}": shop(seed) - sun_kwh * (seed % 2) for seed in range(24)}
    loads["m00"] -= sun_kwh * (HOURS >= "2024-08-24")
    meters = pd.DataFrame({"meter_id": list(loads), "sector": "non_residential", "climate_zone": "1"})
    events = {"early": ("2024-08-05 16:00", "2024-08-05 18:00"), "late": ("2024-09-12 16:00", "2024-09-12 18:00")}
    settings = 'impacts.methods = ["flexmeter"]\npublish.by = ["solar"]\neligibility.cvrmse_mean = "absolute"\n'
    run = run_study(write(tmp_path, loads, events, ["m00", "m01", "m02"], settings, meters=meters), tmp_path / "lake")
    assert run["meter_impacts"].query("meter_id == 'm00' and reason.isna()").stratum.nunique() == 2

    context = open_study(load_study(run.study, run.lake), Embedded())
    with context.lake.working():
        values = to_arrow(population(context).values).to_pandas()
    assert values.groupby("meter_id").group.nunique().max() == 1
    assert set(values.query("meter_id == 'm00'").event_id) == {"early", "late"}
