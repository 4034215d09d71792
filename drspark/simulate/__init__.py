"""A synthetic utility whose true savings are known."""
