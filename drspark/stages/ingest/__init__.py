"""`ingest` and `check`: users' files to the lake's input tables, reading only what has changed.

Reads the study's inputs. Writes readings, meters, weather, events, participation, the optional inputs' tables, and
deliveries, input_files and ingest_counts, which account for what was read.

`sources` finds the inputs, and `changes` sees what is new in them. `reader` reads all but the readings. For those,
`delivery` gets the tiles that come and go, from files or from a `delta_input`, and `readings` does the rest.
"""

from drspark.stages.common.stage import Command

# It alone reads what lies outside the lake. So it gets the whole study, and `changes` says whether it is stale.
INGEST = Command("ingest", "Read the inputs into the lake, and account for every row.", "reading the inputs")
