"""How many comparison meters each participant gets, and when a group is too small to trust."""

from dataclasses import dataclass
from math import ceil
from typing import Protocol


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
