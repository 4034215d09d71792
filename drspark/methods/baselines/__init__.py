"""Settlement baselines: one engine, of which every rule is a set of parameters."""
