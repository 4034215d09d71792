"""`drspark customers`: a page for each participant, which holds nothing of any other.

writing    Start here: the folder, the files' names, and the tasks.
records    Each meter's stored results, gathered into its row of the roster.
page       What one page says.
rules      How a settlement rule made a baseline, in a customer's words.
estimates  The same for the methods of `run`.
chart      A day's load against its baselines, as a small SVG.
"""
