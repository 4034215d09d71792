"""Whom to keep and whom to recruit. docs/target.md explains the method.

- `usage`: what a meter's ordinary days say of it.
- `records`: each participant's mean saving over its events, and how much of that is noise.
- `shrinkage`: what like meters save, and each meter's figure drawn toward that.
- `scores`: those steps together, and their test on events and meters that they have not seen.
- `recruiting`: the customers who are likeliest to reach a goal.
"""
