"""Meters that repeat a participant's load: one meter under two ids, a scaled copy, or a meter that includes it.

Such a meter has the participant's response in it, so comparing the two hides the saving. The method is drspark's own;
see docs/checks.md.

suspects   A sketch of each meter in 128 bytes, and the few pairs that the sketches make worth a look.
verdicts   What the readings of such a pair show.
responses  Whether the link between them held in an event.
"""
