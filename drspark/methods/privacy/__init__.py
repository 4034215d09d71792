"""Differential privacy: the noise, its cost, and savings from noised sums."""
