"""How a forecast changes when an event calls other meters than the earlier ones did."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from drspark.methods.prediction.response import Call, Learner

# With nothing to go by: the share of load, and a doubt that puts the 10th percentile at about nothing.
ASSUMED_SHARE, ASSUMED_DOUBT = 0.1, 0.65
# How far a set of customers may be from others of their sector, before anything is known of it, as a share.
UNKNOWN_DOUBT = 0.5
RECENT_EVENTS = 10


@dataclass(frozen=True)
class Change:
    """The saving is `factor` times what was learnt, give or take `doubt` times what was learnt."""

    factor: float = 1
    doubt: float = 0
    newcomer_share: float = 0


@dataclass(frozen=True)
class Turnover:
    """Sums over one sector's meters that the event will call, and over all that any of the events call.

    They count the `meters`, the `newcomers` and those `measured`. Of these last they add up the `usual_kw`, what each
    `saved` in the earlier events, its square, and two figures that it would be in proportion to: `by_size`, `by_load`.
    """

    called: dict[str, float]
    everyone: dict[str, float]

    @property
    def saved(self) -> float:
        """By all of the earlier participants, measured or not."""
        everyone = self.everyone
        return everyone["saved"] * (everyone["meters"] - everyone["newcomers"]) / max(everyone["measured"], 1)

    def of_strangers(self) -> "Turnover":
        """The same for a group of which nothing has been measured."""
        return Turnover({"meters": 1, "newcomers": 1, "measured": 0, "usual_kw": 0}, self.everyone)

    def change(self, call: Call, share_chance: float) -> Change:
        """Estimate how these meters compare with the sector's earlier ones, for their size and their load."""
        called, everyone = self.called, self.everyone
        new = called["newcomers"] / called["meters"]
        if new and called["measured"] and call.size_kw != call.participants:  # one large business may outweigh the rest
            known_kw = called["usual_kw"] * (called["meters"] - called["newcomers"]) / called["measured"]
            new = max(new, 1 - known_kw / call.size_kw)
        if not (called["measured"] and everyone["by_size"] and everyone["by_load"] and everyone["saved"]):
            return Change(1, UNKNOWN_DOUBT * new, new)
        part = (1 - share_chance) * called["by_size"] / everyone["by_size"]
        part += share_chance * called["by_load"] / everyone["by_load"]
        expected = part * everyone["saved"]
        scatter = max(called["saved_squares"] - called["saved"] ** 2 / max(called["measured"], 2), 0)
        variance = scatter * max(1 - part, 0) / expected**2
        trust = UNKNOWN_DOUBT**2 / (UNKNOWN_DOUBT**2 + variance)
        factor = 1 + trust * (called["saved"] / expected - 1) * (1 - new)
        return Change(factor, float(np.hypot(np.sqrt(trust * variance) * (1 - new), UNKNOWN_DOUBT * new)), new)


def change_of_participants(
    learner: Learner, call: Call, earlier: Sequence[Call], turnovers: Mapping[str, Turnover], sign: int
) -> Change:
    """Work out a group's saving sector by sector, and set it against what the learner expects of the whole.

    Each sector keeps its share of the earlier saving, and grows with its size or its load. Of a sector that was never
    measured, the assumed share of its load is expected.

    Source: drspark's own, as ratio estimates that are shrunk toward 1; see docs/predict.md.
    """

    def expected_kwh(of: Call) -> float:
        return float(learner.expect(of).savings_kwh.sum())

    known = {sector: each for sector, each in turnovers.items() if each.everyone["measured"]}
    recent = earlier[-RECENT_EVENTS:]
    before_kwh = {
        sector: sum(expected_kwh(each.sectors[sector]) for each in recent if sector in each.sectors) for sector in known
    }
    saved = sum(each.saved for each in known.values())
    parts = []
    for sector, of_sector in call.sectors.items():
        if before_kwh.get(sector) and saved:
            kwh = expected_kwh(of_sector) * known[sector].saved / saved * sum(before_kwh.values()) / before_kwh[sector]
            parts.append((kwh, known[sector].change(of_sector, learner.share_chance)))
        else:
            kwh = sign * ASSUMED_SHARE * float(of_sector.load_scale_kw @ of_sector.called_share)
            parts.append((kwh, Change(1, ASSUMED_DOUBT, 1)))
    if not (whole_kwh := expected_kwh(call)):
        return Change()
    return Change(
        sum(kwh * change.factor for kwh, change in parts) / whole_kwh,
        float(np.hypot.reduce([abs(kwh) * change.doubt for kwh, change in parts])) / abs(whole_kwh),
        sum(abs(kwh) * change.newcomer_share for kwh, change in parts) / sum(abs(kwh) for kwh, _ in parts),
    )
