"""The passes of `experiment` and `before_after`, whose mathematics is in `methods/contrast`.

hold_outs, enrolments  Each method's first pass: who is compared with whom, and each meter's prediction.
loads                  The rows and sums that those passes put out.
measure                The fit of each stratum, and a second pass that applies it to each meter.
groups                 What an experiment's two groups are like.
"""
