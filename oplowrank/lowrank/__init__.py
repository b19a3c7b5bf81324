"""Low-rank factorizations: the papers' `algorithms`, and the policy that drives them.

`factorizations` checks a `request`, which picks one of the `methods`. Then `by_rank` or
`by_tolerance` has the `sampler` draw from that method's algorithm, and has the `assessor` cut the
result to one of the `forms` and measure its error, until `checks.driver` accepts an attempt.
"""
