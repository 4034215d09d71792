"""[assess]"""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, model_validator

from drspark.settings.section import Count, Months, Positive, Section, Share

# FLEXmeter wants four pool meters for each participant.
DRAWN_SHARE = 0.2
_MOST_METERS_BY_DEFAULT = 5000


def _in_order(window: list[int]) -> list[int]:
    if not 0 <= window[0] < window[1] <= 24:
        raise ValueError(f"{window} should be a first clock hour and a later end, as in [16, 20].")
    return window


Window = Annotated[list[int], Field(min_length=2, max_length=2), AfterValidator(_in_order)]


class Assess(Section):
    """How `drspark assess` ranks the methods on your own meters. It draws groups of meters on placebo days, when there
    was no event and so the true load is known, and has each method estimate that load. See docs/accuracy.md.
    """

    days: Literal["hottest", "coldest", "meter_peaks", "event_like", "all"] = "event_like"
    """Which placebo days to use: the hottest, the coldest, those most like the events in temperature, or all.
    `"meter_peaks"` takes each meter's own peak days for groups of one, and the peak days of the summed load for larger
    groups. The ranking that is shown is on these days, except that the harsh ones stand in for `"event_like"`.
    """
    day_count: Positive = 10
    """How many placebo days to use, unless `days` is `"all"`."""
    harsh_day_count: Count = 15
    """How many of the hottest days, or in a winter program the coldest, are blacked out together and tested in the
    scenarios `harsh_days` and `harsh_spells`. With 0 those are left out.
    """
    months: Months = []
    """The months, by number, that placebo days may be in. By default they may be in any."""
    weekends: bool | Literal["only"] = False
    """Whether weekends and holidays may be placebo days. With `"only"`, no other day is."""
    windows: list[Window] = []
    """The hours of the placebo events, each as the clock hours of its start and end: `[[16, 20]]` is 4 to 8 pm. By
    default they are the most usual hours of the real events.
    """
    population: Literal["participants", "non_participants", "all"] = "participants"
    """The meters that groups are drawn from."""
    group_sizes: Annotated[list[Positive], Field(min_length=1)] = [1, 10, 100]
    """The sizes of group to test, in meters."""
    draws: Positive = 200
    """How many groups of each size to draw. The strata share them in proportion to their participants."""
    by_site: bool = False
    """Test each meter that is drawn alone on every placebo day, so that `site_accuracy` rests on them all. Then `draws`
    is rounded up to whole meters.
    """
    candidates: list[Literal["bawg", "review_2009"]] = []
    """More rules to test: those that BAWG tried (its Table 2-2, or with `weekends = "only"` its Table 2-3), and BLP1 to
    BLP7 and the rolling baseline of CAISO's 2009 review. See docs/papers.md.
    """
    compare_per_meter: bool = False
    """Test each rule both on a group's summed load and as the sum of its meters' own baselines. Otherwise it is tested
    only in the way that the study settles.
    """
    caps: list[Annotated[float, Field(gt=1)]] = [1.2, 1.3, 1.4, 1.5, 2.0, float("inf")]
    """Each rule with a ratio adjustment is also tested with each of these as its greatest ratio, and a least ratio to
    match. `inf` is no cap.
    """
    notice_hours: Count = 2
    """The calibrated method is tested as if customers were notified at midnight, and again as if this many hours before
    the event.
    """
    events_per_year: list[Positive] = [25, 75]
    """For each of these numbers the test is repeated as if the program had that many events a year, so that baselines
    lose the hottest working days. With `days = "coldest"` they lose the coldest.
    """
    behaviour_share: Share = 0.2
    """The most that load rises near the event in the scenarios `pre_cooling`, `rebound` and `gaming`, as a share of the
    hour's load.
    """
    saving_share: Annotated[float, Field(gt=0, le=10)] = 0.1
    """The saving that you expect, as a share of the load. Errors are also given as a share of it, and `hold_out_sizes`
    says how many meters an experiment must hold out to detect it.
    """
    enrolled: Count = 0
    """How many meters that experiment would have, treated and held out together. With 0, today's participants."""
    control_meters: Annotated[int, Field(ge=2)] = 200
    """The most meters in the random control group that `experiment` is tested with. They are drawn from the rest of
    the `population`.
    """
    max_meters: Annotated[int, Field(ge=20)] = 1000
    """The most meters to sample from each stratum, of which a fifth are participants and the rest the pool. If you
    leave it out, it grows to ten times the largest of `group_sizes`, up to 5,000.
    """

    @model_validator(mode="before")
    @classmethod
    def _sample_holds_the_groups(cls, keys: Any) -> Any:
        sizes = keys.get("group_sizes") if isinstance(keys, dict) else None
        if not isinstance(sizes, list):
            return keys
        largest = max((size for size in sizes if isinstance(size, int)), default=0)
        # Twice the largest group, so that its draws differ.
        wanted = min(round(2 * largest / DRAWN_SHARE), _MOST_METERS_BY_DEFAULT)
        return {"max_meters": max(wanted, cls.model_fields["max_meters"].default)} | keys

    @property
    def most_participants(self) -> int:
        """How many participants the sample of a stratum may have."""
        return 0 if self.population == "non_participants" else round(self.max_meters * DRAWN_SHARE)
