"""The temperature bins and features of the CalTRACK hourly model."""

import numpy as np

EDGES_F = np.array([30.0, 45.0, 55.0, 65.0, 75.0, 90.0])
BINS = len(EDGES_F) + 1
MIN_ROWS_IN_BIN = 20


def bin_of(temp_f: np.ndarray) -> np.ndarray:
    """The bin, from 0 to 6, of each temperature in °F. A bin includes its upper edge.

    Source: CalTRACK 2.0 hourly, as given in FLEXmeter report, section II.i, footnote 17.
    """
    return np.searchsorted(EDGES_F, temp_f, side="left")


def features(temp_f: np.ndarray) -> np.ndarray:
    """Split each temperature into the degrees that lie in each bin.

    `temp_f` is (hours,) and the result is (hours, 7), both in °F. Each row adds up to its temperature. A merged bin's
    feature is the sum of its parts' features.

    Source: CalTRACK 2.0 hourly, as given in FLEXmeter report, section II.i, footnote 17.
    """
    lower, upper = np.r_[-np.inf, EDGES_F], np.r_[EDGES_F, np.inf]
    return np.clip(temp_f[:, None], lower, upper) - np.r_[0.0, EDGES_F]


def merged_bin(kept: np.ndarray) -> np.ndarray:
    """The number of the merged bin that each of the seven bins falls in.

    `kept` (fits, 6) says which edges remain, and the result is (fits, 7).

    Source: none; array bookkeeping.
    """
    merged = np.zeros((len(kept), BINS), dtype=np.int64)
    np.cumsum(kept, axis=1, out=merged[:, 1:])
    return merged


def kept_edges(counts: np.ndarray) -> np.ndarray:
    """Which bin edges remain once every bin with fewer than 20 rows is merged with a neighbour.

    `counts` is (fits, 7) rows in each bin, and the result is (fits, 6). Thin outer bins are merged first. Only when
    neither is thin do the thin inner bins lose their upper edges.

    Source: CalTRACK 2.0 hourly, as given in FLEXmeter report, section II.i, footnote 17. The order follows OpenDSM.
    """
    kept = np.ones((len(counts), len(EDGES_F)), dtype=bool)
    row_offset = BINS * np.arange(len(counts))[:, None]
    while True:
        merged = merged_bin(kept)
        cell = merged + row_offset
        thin = np.bincount(cell.ravel(), counts.ravel(), minlength=counts.size)[cell] < MIN_ROWS_IN_BIN
        lowest_thin, highest_thin = thin[:, :1], thin[:, -1:]
        is_lowest_edge = merged[:, :-1] == 0
        is_highest_edge = merged[:, 1:] == merged[:, -1:]
        outer = (lowest_thin & is_lowest_edge) | (highest_thin & is_highest_edge)
        dropped = kept & np.where(lowest_thin | highest_thin, outer, thin[:, :-1])
        if not dropped.any():
            return kept
        kept &= ~dropped
