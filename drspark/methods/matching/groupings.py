"""The choice between the comparison groups that are drawn by cells."""

import numpy as np

from drspark.methods.matching.clusters import Clusters, find_clusters
from drspark.methods.matching.strata_bins import Bins, choose_bins

BY_CELLS = ("stratified", "clustered")
# These groupings' cells do not depend on the participants.
FROM_POOL_ALONE = ("clustered",)


def find_cells(
    grouping: str, treatment: np.ndarray, pool: np.ndarray, bins: str | list[int], seed: int, scale: float = 1
) -> Clusters | Bins:
    """Cut the space of load shapes into a grouping's cells. The arguments are as for `choose_bins`."""
    if grouping == "clustered":
        return find_clusters(pool, seed)
    return choose_bins(treatment, pool, bins, scale)
