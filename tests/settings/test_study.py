import pytest

from drspark import InputError
from drspark.settings.study import load_study
from tests.shared_data import ROOT


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('timezone = "UTC"\nmatching.stratas = []', "unknown key 'matching.stratas'. Did you mean 'strata'"),
        ('timezone = "UTC"\n[inputs.reading]', "unknown key 'inputs.reading'. Did you mean 'readings'"),
        ('name = "x"', "the key 'timezone' is required"),
        ('timezone = "UTC"\neligibility.min_coverage = 85', "min_coverage: should be less than or equal to 1, not 85"),
        ('timezone = "UTC"\ninputs.meters = "m.csv"', r"must be a table, written \[inputs.meters\]"),
        ("timezone = UTC", "not a valid TOML file"),
    ],
)
def test_a_faulty_study_names_the_file_and_the_key(text, message, tmp_path):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(InputError, match=rf"study\.toml: .*{message}"):
        load_study(tmp_path / "study.toml")


def test_paths_are_relative_to_the_file_and_urls_stay_as_they_are(tmp_path, monkeypatch):
    (tmp_path / "s").mkdir()
    file = tmp_path / "s" / "study.toml"
    file.write_text('timezone = "Asia/Tokyo"\ninputs.meters.path = "m.csv"\ninputs.readings.path = "s3a://b/r"')
    monkeypatch.chdir(tmp_path)
    study = load_study(file)
    assert (study.inputs.meters.label, study.lake) == (str(tmp_path / "s" / "m.csv"), str(tmp_path / "s" / "lake"))
    assert (study.inputs.readings.label, study.inputs.readings.zone) == ("s3a://b/r", "Asia/Tokyo")
    assert load_study(file, lake="other").lake == str(tmp_path / "other")


def test_the_example_study_shows_the_defaults():
    example, plain = load_study(ROOT / "conf" / "study.toml"), load_study({"timezone": "UTC"})
    for section in ("quality", "eligibility", "matching", "impacts", "assess"):
        assert getattr(example, section) == getattr(plain, section)
        assert getattr(example, section).model_fields_set == set(type(getattr(plain, section)).model_fields)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rules": ["caiso_10_of_10"]}, "no rule 'caiso_10_of_10'. Did you mean 'caiso_10_in_10'"),
        ({"define": {"mine": {"day": 3}}}, "unknown key 'settlement.define.mine.day'. Did you mean 'days'"),
        ({"define": {"mine": {"weekend": {"kep": 3}}}}, "Did you mean 'keep'"),
        ({"define": {"mine": {"days": 3, "keep": 5}}}, "keeps and drops more days than it has"),
        ({"define": {"mine": {"based_on": "mine"}}}, "defined by itself"),
        ({"define": {"dbp_1_in_1": {}}}, "is a preset"),
        ({"rules": ["bawg_control_group"], "resource_by": "meter_id"}, "cannot settle each meter alone"),
    ],
)
def test_a_rule_that_cannot_work_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        load_study({"timezone": "UTC", "settlement": settings})
