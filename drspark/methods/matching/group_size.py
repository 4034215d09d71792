"""How many comparison meters each participant gets, and when a group is too small to trust."""

from dataclasses import dataclass
from math import ceil
from typing import Protocol

import pandas as pd

# Fewer comparison meters than this, for a pool that cannot serve every participant, add more noise than they remove.
FEWEST_COMPARISON_METERS = 15


class SizeRules(Protocol):
    """The numbers of the FLEXmeter report's Appendix C, as the study sets them."""

    min_pool_ratio: int
    small_group: int
    small_group_rounds: int
    target_comparison_meters: int
    two_round_pool_ratio: int
    advised_participants: int
    advised_pool_ratio: int
    advised_pool_meters: int
    advised_comparison_meters: int


@dataclass(frozen=True)
class GroupSize:
    rounds: int
    matched_participants: int
    warnings: tuple[str, ...]


def size_group(participants: int, pool: int, rules: SizeRules) -> GroupSize:
    """How many rounds of matching a stratum gets, how many participants are matched, and which warnings apply.

    `participants` and `pool` count the stratum's eligible meters. Each round gives every matched participant one more
    comparison meter.

    Source: FLEXmeter report, Appendix C, section III.C.v; Appendix A, section 3, for the minimum of 150 meters.
    """
    matched = participants
    if pool < rules.min_pool_ratio * participants:
        rounds, matched = 1, pool // rules.min_pool_ratio
    elif participants <= rules.small_group:
        rounds = rules.small_group_rounds
    elif participants <= rules.target_comparison_meters:
        rounds = ceil(rules.target_comparison_meters / participants)
    else:
        rounds = 2 if pool >= rules.two_round_pool_ratio * participants else 1
    # Only settings other than the defaults can ask for more meters than there are.
    rounds = min(rounds, pool // matched) if matched else 0

    if participants <= rules.small_group:
        advised_pool = rules.advised_pool_ratio * participants
    elif participants <= rules.target_comparison_meters:
        advised_pool = rules.advised_pool_meters
    else:
        advised_pool = rules.min_pool_ratio * participants
    warnings = {
        "few_participants": participants < rules.advised_participants,
        "small_pool": pool < advised_pool,
        "small_comparison_group": rounds * matched < rules.advised_comparison_meters,
        "participants_sampled": matched < participants,
    }
    return GroupSize(rounds, matched, tuple(code for code, applies in warnings.items() if applies))


def lacks_pool(groups: pd.DataFrame, rules: SizeRules) -> pd.Series:
    """Which rows of `match_groups` have no pool, or too small a one for FLEXmeter to be the default.

    Where no participant is eligible either, the fault may be the data's, so all meters count.

    Source: drspark's own; see docs/calibrated.md.
    """
    is_short = (groups.eligible_pool_meters < rules.min_pool_ratio * groups.eligible_participants).where(
        groups.eligible_participants > 0,
        groups.pool_meters < rules.min_pool_ratio * groups.participants.clip(upper=FEWEST_COMPARISON_METERS),
    )
    return is_short & (groups.comparison_meters < FEWEST_COMPARISON_METERS)
