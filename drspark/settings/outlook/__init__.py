"""The sections of the commands that look ahead from what `run` has measured: `predict`, `target` and `value`."""
