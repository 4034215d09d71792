"""A release that may leave the building: noised sums, paid for from the lake's privacy budget."""

import json
import secrets
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from drspark.errors import DamagedLakeError, InputError
from drspark.lake import tables
from drspark.lake.old_files import recent_states
from drspark.lake.readings.packing import WH_PER_KWH
from drspark.lake.runs import holding
from drspark.lake.state import State
from drspark.methods.privacy import mechanisms as privacy
from drspark.methods.privacy.noised_savings import SUMS, savings_with_noise
from drspark.stages.common.context import Context
from drspark.stages.common.fingerprints import digest
from drspark.stages.publish.clamped_sums import (
    Bounds,
    Population,
    are_the_same,
    clamped_sums,
    meter_counts,
    population,
    size_histograms,
)

TARGET_NOISE = 0.05
_BUDGET = {"budget_epsilon", "budget_delta"}


@dataclass(frozen=True)
class Release:
    release_id: str
    epsilon: float
    delta: float
    hours: pd.DataFrame
    events: pd.DataFrame
    groups: pd.DataFrame  # the bounds and the sensitivity
    is_new: bool


def spent(context: Context) -> tuple[float, float]:
    ledger = _ledger(context)
    return sum(row["epsilon"] for row in ledger), sum(row["delta"] for row in ledger)


def publish(context: Context) -> Release:
    """Its cost is in the ledger before any figure leaves this function."""
    lake, settings = context.lake, context.study.publish
    with holding(lake):
        request = request_fingerprint(context, lake.state)
        if paid := _paid_for(context, request):
            return _release(paid, is_new=False)
        for name, used in zip(("epsilon", "delta"), spent(context), strict=True):
            if used + (cost := getattr(settings, name)) > (budget := getattr(settings, f"budget_{name}")) * (1 + 1e-9):
                raise InputError(
                    f"{lake.path}: this release would cost {name} = {cost:g}, and {used:g} of publish.budget_{name} = "
                    f"{budget:g} is spent (see privacy_ledger). Nothing was published."
                )
        figures = _figures(context, privacy.rho_of(settings.epsilon, settings.delta), is_real=True)
        row = {"release_id": secrets.token_hex(4), "published_at": datetime.now(UTC), "request": request}
        row |= {"epsilon": settings.epsilon, "delta": settings.delta, "settings": settings.model_dump_json()}
        row["figures"] = json.dumps(
            {name: each.to_dict("list") if isinstance(each, pd.DataFrame) else each for name, each in figures.items()}
        )
        lake.append(tables.PRIVACY_LEDGER, pa.Table.from_pylist([row], tables.PRIVACY_LEDGER.schema))
    return _release(row, is_new=True)


def dry_run(context: Context) -> pd.DataFrame:
    """Each event's savings with no noise, the noise that it would get, and the epsilon that keeps that under 5%."""
    settings = context.study.publish
    rho = privacy.rho_of(settings.epsilon, settings.delta)
    # With a large epsilon the bounds are those of the cut-off. Noise falls with the root of rho.
    asked, loose = (
        _figures(context, each, is_real=False)["events"].query("group == 'all'") for each in (rho, privacy.LARGEST_RHO)
    )
    needed = (privacy.LARGEST_RHO * (loose.savings_noise_kwh / (TARGET_NOISE * loose.savings_kwh)) ** 2).fillna(np.inf)
    epsilon = [privacy.epsilon_of(each, settings.delta) if each <= privacy.LARGEST_RHO else np.inf for each in needed]
    return asked.assign(unclamped_kwh=loose.savings_kwh, epsilon=epsilon)


def _ledger(context: Context) -> list[dict[str, Any]]:
    return context.lake.collect(tables.PRIVACY_LEDGER).to_pylist() if context.lake.has(tables.PRIVACY_LEDGER) else []


def _paid_for(context: Context, request: str) -> dict[str, Any] | None:
    """The ledger's row for this request, if any. Results that were worked out again may have come out the same."""
    ledger = {row["request"]: row for row in _ledger(context)}
    if not ledger or request in ledger:
        return ledger.get(request)
    for state in recent_states(context.lake):
        if row := ledger.get(request_fingerprint(context, state)):
            earlier = replace(context, lake=context.lake.other(context.lake.path))
            earlier.lake.state = state
            current = population(context)
            try:
                return row if are_the_same(population(earlier), current) else None
            except DamagedLakeError:  # nothing can show any longer that they are the same
                return None
    return None


def request_fingerprint(context: Context, state: State) -> str:
    settings, made_from = context.study.publish, state.made_from.get("impacts", {})
    batches = [each for each in context.batches() if not settings.events or set(settings.events) & set(each.event_ids)]
    asked = settings.model_dump(exclude=_BUDGET) | {
        "events": sorted(set(settings.events)),
        "by": sorted(set(settings.by)),
    }
    return digest(asked, [made_from.get(str(each.sampling_start)) for each in batches])


def _release(row: dict[str, Any], is_new: bool) -> Release:
    figures = json.loads(row["figures"])
    hours, events, groups = (pd.DataFrame(figures[name]) for name in ("hours", "events", "groups"))
    hours["hour_start"] = pd.to_datetime(hours.hour_start, unit="s", utc=True)
    return Release(row["release_id"], row["epsilon"], row["delta"], hours, events, groups, is_new)


def _figures(context: Context, rho: float, is_real: bool) -> dict[str, Any]:
    """Groups share no meter, so each may spend the whole of `rho`."""
    found = population(context)
    counts = meter_counts(found.values)
    least = found.groups.sector.map(privacy.MINIMUM_METERS).reindex(counts.index, level="group")
    counts = counts[counts.min(axis=1) >= least]
    if counts.empty:
        raise InputError(
            "There is nothing to publish: no group has {residential} homes, or {non_residential} other meters, among "
            "both its participants and its comparison meters. See publish.by.".format(**privacy.MINIMUM_METERS)
        )
    noised = privacy.with_noise if is_real else lambda values, *_: values
    count_sensitivity = np.sqrt(len(found.events))
    counts[:] = noised(counts.to_numpy(), count_sensitivity, privacy.FOR_COUNTS * rho)
    bounds, estimated = _bounds(context, found, counts, rho, is_real)
    sums, parts, groups = clamped_sums(found.values, bounds), [], []
    by_id = {event.event_id: event for event in found.events}
    for group, pair in bounds.items():
        cells = [
            (group, each, at) for each in by_id if (group, each) in counts.index for at in range(len(found.hours[each]))
        ]
        sensitivity = privacy.sensitivity_wh(pair, len(cells))
        share = (1 - privacy.FOR_COUNTS - privacy.FOR_BOUND * (group in estimated)) * rho
        rows = pd.DataFrame(cells, columns=["group", "event_id", "position"])
        hour = np.array([found.hours[event_id][at] for _, event_id, at in cells])
        rows = rows[["event_id", "group"]].assign(
            hour_start=context.clock.start_of(hour),
            is_event_hour=[
                each in by_id[event_id].hours for each, event_id in zip(hour.tolist(), rows.event_id, strict=True)
            ],
            **dict(
                zip(
                    SUMS,
                    noised(sums.reindex(cells, fill_value=0).to_numpy(), sensitivity, share).T / WH_PER_KWH,
                    strict=True,
                )
            ),
            scale_kwh=privacy.scale_for(sensitivity, share) / WH_PER_KWH,
            meters_scale=privacy.scale_for(count_sensitivity, privacy.FOR_COUNTS * rho),
            may_export=found.groups.may_export[group],
        )
        parts.append(rows.join(counts.set_axis(["meters", "comparison_meters"], axis=1), ["group", "event_id"]))
        described = dict(
            zip(("low_kwh", "high_kwh", "sensitivity_kwh"), np.r_[pair, sensitivity] / WH_PER_KWH, strict=True)
        )
        groups.append({"group": group, **described, "clamped_percent": estimated.get(group, np.nan)})
    order = {event_id: at for at, event_id in enumerate(by_id)}
    rows = pd.concat(parts, ignore_index=True).sort_values("event_id", key=lambda ids: ids.map(order), kind="stable")
    hours, events = savings_with_noise(rows, context.study.impacts.solar_guard)
    return {"hours": hours, "events": events, "groups": pd.DataFrame(groups)}


def _bounds(
    context: Context, found: Population, counts: pd.DataFrame, rho: float, is_real: bool
) -> tuple[Bounds, dict[str, float]]:
    """An estimated bound is the same above and below zero, since only the larger of the two sets the noise.

    Also returns the percentage of meters that each estimated bound is meant to clamp.
    """
    settings, meters = context.study.publish, counts.sum(axis=1).groupby("group").max()
    given = {group: settings.bounds_kwh.get(found.groups.sector[group]) for group in meters.index}
    histograms, bounds, percent = {} if all(given.values()) else size_histograms(found.values), {}, {}
    for group, pair in given.items():
        if pair:
            bounds[group] = (round(pair[0] * WH_PER_KWH), round(pair[1] * WH_PER_KWH))
            continue
        clamped = privacy.meters_to_clamp(count := max(meters[group], 1), settings.cutoff, privacy.FOR_BOUND * rho)
        if is_real:
            size = privacy.private_bound(histograms[group], clamped, privacy.FOR_BOUND * rho)
        else:
            size = int(privacy.BOUNDS_WH[privacy.bound_scores(histograms[group], clamped).argmax()])
        bounds[group], percent[group] = (-size, size), 100 * clamped / count
    return bounds, percent
