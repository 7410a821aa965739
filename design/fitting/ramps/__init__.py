"""Fits of the heights at which ramps switched.

`binner` counts the ramps in bins of height (see `edges`) and blocks of time (see `blocks`). The
result is a `binning.Ramps`. `analysis` removes outliers and calls `curve_fit`, which selects the
terms of the model in `likelihood`, using the tests in `wander`. `statistics` computes the results
that assume no link function.
"""
