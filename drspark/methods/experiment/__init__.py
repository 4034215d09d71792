"""`experiment`: meters that were held out at random show what the others would have used.

usual_load  Each meter's prediction, from days without an event.
method      The saving and its error, with the groups compared as they were assigned.
balance     Whether the groups look as if chance had made them.
design      How many meters to hold out, and drawing them.
"""

from drspark.methods.experiment.method import HoldOut

EXPERIMENT = "experiment"
METHOD = HoldOut()
