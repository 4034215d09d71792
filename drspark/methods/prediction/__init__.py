"""What a group will deliver in an event that has not happened yet. docs/predict.md explains the method.

- `group_load`: its load without the event, from the weather forecast.
- `response`: its saving, learnt from the earlier events.
- `credit`: what a settlement rule will make of that saving.
- `backtest`: each event forecast from those before it, whose errors set the percentiles.
- `turnover`: the change when other meters are called.
- `nominations`: what a nomination can be expected to earn.
- `cautions`: what may mislead in a forecast.
"""
