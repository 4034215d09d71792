"""`ingest` and `check`: users' files to the lake's input tables, reading only what has changed.

Reads the study's inputs. Writes readings, meters, weather, events, participation, the optional inputs' tables, and
deliveries, input_files and ingest_counts, which account for what was read.

A reading's way: `sources` finds its file, and `changes` sees that the file is new. `scan` has a task read it.
`fragments` packs it with its meter's other readings, and `readings` sends those to the meter's bucket. `buckets` turns
them into hours, and `store` writes them. `stored_days` then says where the data start and end.
Of a Delta table's later versions, `delta_input` reads what has changed.
"""

from drspark.stages.common.stage import Command

# It alone reads what lies outside the lake. So it gets the whole study, and `changes` says whether it is stale.
INGEST = Command("ingest", "Read the inputs into the lake, and account for every row.", "reading the inputs")
