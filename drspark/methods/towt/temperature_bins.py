"""The temperature bins and features of the CalTRACK hourly model."""

import numpy as np

EDGES_F = np.array([30.0, 45.0, 55.0, 65.0, 75.0, 90.0])
BINS = len(EDGES_F) + 1
MIN_ROWS_IN_BIN = 20


def bin_of(temp_f: np.ndarray) -> np.ndarray:
    """The bin of each temperature. A bin includes its upper edge."""
    return np.searchsorted(EDGES_F, temp_f, side="left")


def features(temp_f: np.ndarray) -> np.ndarray:
    """(hours, 7): the degrees of each temperature that lie in each bin. A merged bin's feature is their sum."""
    lower, upper = np.r_[-np.inf, EDGES_F], np.r_[EDGES_F, np.inf]
    return np.clip(temp_f[:, None], lower, upper) - np.r_[0.0, EDGES_F]


def merged_bin(kept: np.ndarray) -> np.ndarray:
    """(fits, 7): the number of the merged bin that each bin falls in, given the (fits, 6) edges kept."""
    merged = np.zeros((len(kept), BINS), dtype=np.int64)
    np.cumsum(kept, axis=1, out=merged[:, 1:])
    return merged


def kept_edges(counts: np.ndarray) -> np.ndarray:
    """(fits, 6): which edges remain once thin bins are merged, given (fits, 7) rows in each bin."""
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
