"""What bids earn, hour by hour."""

from dataclasses import dataclass

import numpy as np

from drspark.settings.settlement import Payments

# A reduction of exactly the minimum share is paid, whatever rounding made of it.
KWH_SLACK = 1e-9


@dataclass(frozen=True)
class Paid:
    """The energy that was bid and the energy that is paid for. Arrays are (resources, event hours)."""

    bid_kwh: np.ndarray
    paid_kwh: np.ndarray
    reason: np.ndarray  # why nothing is paid, or None


def pay(
    bid_kw: np.ndarray, length: np.ndarray, delivered_kwh: np.ndarray, in_other: np.ndarray, terms: Payments
) -> Paid:
    """The kWh that each bid is paid for in each event hour, or the reason why it earns nothing.

    `bid_kw` is NaN in an hour with no bid. It is (resources, event hours), as are `delivered_kwh` and `in_other`, which
    flags another program's events. `length` (event hours,) is the share of each hour that lies in the event.

    Source: DBP evaluation, section 2.1.
    """
    large_enough = bid_kw >= terms.term("min_bid_kw")
    bid_kwh = bid_kw * length
    causes = {
        "bid_too_small": ~large_enough,
        "bid_too_short": _run_lengths(large_enough, length) < terms.term("min_bid_hours") - KWH_SLACK,
        "other_program": in_other,
        "not_settled": np.isnan(delivered_kwh),
        "under_minimum": delivered_kwh < terms.term("min_paid_share") * bid_kwh - KWH_SLACK,
    }
    first = np.select(list(causes.values()), range(len(causes)), default=len(causes))
    reason = np.array([*causes, None])[first]
    paid_kwh = np.where(first == len(causes), np.minimum(delivered_kwh, terms.term("max_paid_share") * bid_kwh), 0)
    return Paid(bid_kwh, np.where(reason == "not_settled", np.nan, paid_kwh.clip(0)), reason)


def _run_lengths(flags: np.ndarray, length: np.ndarray) -> np.ndarray:
    """For each true hour, how long its stretch of true hours lasts."""
    stretch = np.cumsum(~flags, axis=1) + (flags.shape[1] + 1) * np.arange(len(flags))[:, None]
    return np.bincount(stretch.ravel(), (flags * length).ravel())[stretch]
