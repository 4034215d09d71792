"""`match`: a comparison group for each stratum and sampling period, and how well it matches.

Reads load_shapes. Writes matches and match_groups (`stage`), and match_shapes and match_tests (`quality`). A pool too
large for one task is searched in `shards`. Stratified and clustered groups are drawn `by_cells`.
"""

# Raise it with any change to this stage's results, so that existing lakes work them out again.
REVISION = 4
