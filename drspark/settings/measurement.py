"""[quality], [eligibility], [matching], [impacts] and [experiment]"""

from typing import Annotated, Any, Literal, get_args

from pydantic import Field, model_validator

from drspark.settings.section import Positive, Section, Share

BASE_STRATA = ("sector", "climate_zone", "solar")


class Quality(Section):
    """How much bad data a run accepts. docs/checks.md lists the reasons for rejecting a row or flagging a meter."""

    max_rejected_share: Share = 0.2
    """If more than this share of any one input's rows is rejected, the run stops before it replaces anything. Rows left
    out on purpose, such as gas readings, do not count.
    """
    set_apart: list[Literal["stuck", "spike", "outsized"]] = []
    """Leave meters with these flags out of both the treatment and the comparison group. `"stuck"` is 72 identical hours
    in a row, `"spike"` an hour over both 30 kWh and 50 times the meter's mean, and `"outsized"` mean use over about 100
    times the sector's median. Such a participant gets a result of its own, in `set_apart_impacts`.
    """


class Eligibility(Section):
    """Which meters have good enough data and models for FLEXmeter to use. A meter is judged anew in each period for
    which its hourly model is fitted. See docs/method.md.
    """

    min_coverage: Share = 0.85
    """The share of a period's hours for which a meter must have a reading."""
    max_cvrmse: Annotated[float, Field(gt=0)] = 2.0
    """The largest CVRMSE, of either sign, that a meter's model may have. CVRMSE is the root mean square error over mean
    hourly use, so 2 means 200%.
    """
    cvrmse_mean: Literal["signed", "absolute"] = "signed"
    """Which mean CVRMSE divides by. `"signed"` is mean net use, which excludes solar homes that net to about zero;
    `"absolute"` is mean absolute use, which keeps them.
    """


class Matching(Section):
    """How FLEXmeter picks a comparison group from the pool, the meters that take part in no event. It matches within
    each stratum: a sector, climate zone and solar status. In each round, every participant gets one more pool meter.
    The counts below are of eligible meters in one stratum. See docs/method.md.
    """

    method: Literal["nearest", "stratified", "clustered"] = "nearest"
    """How the group is chosen: each participant's `"nearest"` pool meters, as FLEXmeter does, or a sample of the pool
    by bins (`"stratified"`) or by clusters of load shapes (`"clustered"`). docs/groupings.md describes those two, which
    have no rounds and no search.
    """
    bins: (
        Literal["auto", "distance"]
        | Annotated[list[Annotated[int, Field(ge=1, le=8)]], Field(min_length=3, max_length=3)]
    ) = "auto"
    """For `"stratified"`, the most bins of mean use, of evening use and of daytime use. `"auto"` is 8 of each, and
    `"distance"` tries every combination for the group whose loads are most like the participants'.
    """
    max_comparison_meters: Positive = 10_000
    """The most meters in a `"stratified"` or `"clustered"` group, unless it has more participants than that."""
    strata: list[str] = []
    """Columns of `meters` that divide the strata further, such as `["sub_lap"]`. The strata are those of every
    method, so name here any column by which an experiment held out different shares.
    """
    sampling_days: Annotated[int, Field(ge=8, le=366)] = 45
    """The length in days of the sampling period, over which meters' load shapes are compared. It ends the day before a
    batch's first event.
    """
    batch_days: Positive = 7
    """Events that start within this many days, counting the first one's day, form a batch and share a comparison
    group.
    """
    min_pool_ratio: Positive = 4
    """The fewest pool meters for each matched participant. With a smaller pool, a random sample of the participants is
    matched in one round, and all are still measured.
    """
    small_group: Positive = 1000
    """A stratum with up to this many participants is a small group."""
    small_group_rounds: Positive = 4
    """The number of rounds for a small group."""
    target_comparison_meters: Positive = 4000
    """Above `small_group` and up to this many participants, there are as many rounds as it takes to reach this many
    comparison meters.
    """
    two_round_pool_ratio: Positive = 8
    """Above `target_comparison_meters` participants, there are two rounds if the pool has at least this many meters for
    each participant, and otherwise one.
    """
    advised_participants: Positive = 15
    """A stratum with fewer participants gets the warning `few_participants`."""
    advised_pool_ratio: Positive = 20
    """A small group with fewer pool meters for each participant gets the warning `small_pool`."""
    advised_pool_meters: Positive = 20_000
    """Above `small_group` and up to `target_comparison_meters` participants, a pool of fewer meters gets the warning
    `small_pool`.
    """
    advised_comparison_meters: Positive = 150
    """A comparison group of fewer meters gets the warning `small_comparison_group`."""
    search: Literal["auto", "exact", "approximate"] = "auto"
    """How the nearest pool meters are found. `"approximate"` is faster in large strata and may miss a few; `"auto"` is
    exact up to 500 million pairs of a participant and a pool meter in a stratum.
    """
    probes: Positive = 7
    """How many clusters of similar pool meters an approximate search looks in for each participant, at least. More are
    slower, and miss fewer of the nearest meters.
    """
    min_recall: Share = 0.98
    """An approximate search looks in more clusters until it finds this share of the nearest meters, for a sample of the
    participants. With 0 it keeps to `probes`.
    """
    shard_meters: Annotated[int, Field(ge=16)] = 150_000
    """The most pool meters that one task holds in memory. A lower number needs less memory, and is slower."""


# The list of methods. Each is a package of that name in `drspark/methods`, whose `METHOD` does the work.
MethodName = Literal["flexmeter", "calibrated"]
# Those that hold the participants against a group that stands in for them, and learn nothing from nearby days' errors.
ContrastName = Literal["experiment", "before_after"]


class Impacts(Section):
    """How `drspark run` measures each event's savings. Models are fitted on the event's baseline period, which is the
    days around it. See docs/method.md.
    """

    methods: Annotated[list[Literal[MethodName, ContrastName]], Field(min_length=1)] = ["flexmeter"]
    """The methods to measure with, whose rows stand side by side in the same tables. If `participation` has an
    `assignment`, the default is `["experiment"]`. docs/designs.md helps to choose.
    """
    fall_back: bool = True
    """Whether `calibrated` stands in for FLEXmeter in a stratum that has no pool, or too small a one. By default it
    does unless the study names its `methods`.
    """
    blackout: Literal["own_events", "stratum_events"] = "own_events"
    """Which event days a participant's FLEXmeter model leaves out. The report's choice is its own. Use
    `"stratum_events"`, as for the comparison group, if participants sit out some days of a heat wave.
    """
    days_before: Annotated[int, Field(ge=8, le=366)] = 45
    """How many days before the event the baseline period starts. `experiment` counts only days without an event."""
    days_after: Annotated[int, Field(ge=0, le=366)] = 15
    """How many days after the event the baseline period ends. Results are provisional until the readings reach that
    far.
    """
    hours_before: Annotated[int, Field(ge=0, le=48)] = 0
    """The length of the phase before each event, in which customers may pre-cool or charge. The phases run across
    midnight, and no day that they touch trains a counterfactual.
    """
    hours_after: Annotated[int, Field(ge=0, le=48)] = 0
    """The length of the phase after each event, in which load may snap back or batteries recharge."""
    solar_guard: Share = 0.1
    """In a solar stratum, FLEXmeter scales its adjustment by the whole day's loads, and not the hour's, when the
    comparison group's counterfactual is nearer to zero than this share of its mean size that day.
    """
    summarize_by: list[str] = []
    """Columns of `meters` to break the savings down by, such as `["sub_lap"]`."""

    @model_validator(mode="before")
    @classmethod
    def _named_methods_stand(cls, keys: Any) -> Any:
        return {"fall_back": False} | keys if isinstance(keys, dict) and "methods" in keys else keys

    @property
    def names_methods(self) -> bool:
        return "methods" in self.model_fields_set

    @property
    def phases(self) -> tuple[int, int]:
        return self.hours_before, self.hours_after

    @property
    def contrasts(self) -> list[str]:
        return [name for name in dict.fromkeys(self.methods) if name in get_args(ContrastName)]

    @property
    def needs_matches(self) -> bool:
        """Whether any of the methods rests on the meters' load shapes and comparison groups."""
        return any(name in get_args(MethodName) for name in self.methods)


class Experiment(Section):
    """How meters are held out at random, for the method `experiment` and the command `assign`. See docs/designs.md."""

    cluster_by: str | None = None
    """A column of `meters`, such as `"feeder"`, whose meters are assigned together. The intervals then count clusters,
    and not meters. A meter with a blank there is a cluster of its own.
    """
