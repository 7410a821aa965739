"""The planner of one curve that is measured with ramps.

`planner` chooses the ramps' top (their maximum height) and when to stop. `accumulator` bins the
bursts for the fit. `monitor` tests the latest ramps for a moved curve, and `errors` builds the
errors for an unmeasurable one.
"""
