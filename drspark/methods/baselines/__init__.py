"""Settlement baselines: one calculation, of which every rule is a set of parameters.

- `baseline`: start here. It computes a rule's baseline for one event.
- `choice`: which earlier days a rule chooses, and their weights.
- `adjustment`: the same-day adjustment and its cap.
- `loads`: the resources' loads that a rule reads, and scaling for meters with gaps.
- `qualification`: whether a site's load is regular enough for a rule.
- `validation`: the checks that a control group must pass.

The rules' parameters are in `drspark.settings.rules`, and the presets in `drspark.settings.markets.presets`.
"""
