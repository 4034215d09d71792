"""Cautions: what a reader must know before trusting a figure. docs/thresholds.md has the rules.

codes        Each caution's code and sentence, and the rules that every command shares.
wrong_clock  A drop in load that sits hours away from its event.
"""
