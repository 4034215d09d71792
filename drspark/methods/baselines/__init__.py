"""Settlement baselines: one calculation, of which every rule is a set of parameters.

- `baseline`: start here. It computes a rule's baseline for one event.
- `choice`: which earlier days a rule chooses, and their weights.
- `adjustment`: the same-day adjustment and its cap.
- `loads`: the resources' loads that a rule reads, and scaling for meters with gaps.
- `validation`: the checks that a control group must pass.

The rules' parameters and the presets are in `drspark.settings.rules`.
"""
