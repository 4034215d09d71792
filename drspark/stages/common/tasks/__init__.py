"""How a stage hands work to tasks, and gets their results back.

blocks   A task for each block of meters, with their readings laid out.
outputs  What a task puts out, by name: rows of a table, other rows, or sums.
sums     Arrays that add up over meters.
totals   Adding up the sums of all tasks.
bundles  Many small rows, sent through a shuffle as a few large ones.
"""
