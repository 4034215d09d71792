"""The load impact evaluation that the CPUC's Protocols ask for, following the DBP evaluation.

Ex post, the impacts of past events:

- `ex_post`: each customer's regression, and its reference loads. By default those come from `methods.calibrated`.
- `regression`: the least-squares solver, for many customers at once.
- `weather_terms`, `specifications`: the candidate weather variables, and the tests that choose among them.
- `results`: totals, percentiles and the average event.
- `misfit`: a check of the reference load in the hours before an event.

Ex ante, the forecast:

- `ex_ante`: each customer's reference load and impact on a forecast day.
- `scenarios`: 1-in-2 and 1-in-10 weather.
- `enrolment`: scaling to the forecast number of customers.

For both, `groups` defines the groups that are reported on, and `withholding` decides which may be published.
"""
