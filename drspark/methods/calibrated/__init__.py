"""The `calibrated` method: a forecast of a whole group, from its other days, the weather and the pool."""
