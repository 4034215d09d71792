"""`statement`: what each resource earns in each month of a capacity program.

Reads the hours that `settle` wrote, and nominations; for a firm service level, also the readings. Writes statements and
statement_lines.
"""

# Raise it with any change to this stage's results, so that existing lakes work them out again.
REVISION = 1
