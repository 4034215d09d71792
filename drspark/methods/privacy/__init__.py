"""Differential privacy for published results.

- `mechanisms`: the noise, its privacy cost, and the private choice of a clamping bound.
- `noised_savings`: savings from the noised sums, and how far the noise may have moved them.

docs/privacy.md says what is guaranteed.
"""
