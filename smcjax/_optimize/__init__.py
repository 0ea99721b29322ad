"""Maximises a log-likelihood that is known only with noise. It knows no filter.

A search (`search`) is an ascent, a finish and a verdict. The ascents are `quasi_newton`,
`marquardt` and `first_order`; the finishes are `newton`, on gradients, and `surface`, on values.
All run in one `loop`, on a `problem`, and share their `tolerances`.

Unless a constant says otherwise, a change of value is in log-likelihood, a length is in standard
errors, and a unit is a change of 1 in a logarithm or a logit.
"""
