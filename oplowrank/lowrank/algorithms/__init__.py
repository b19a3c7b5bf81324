"""The papers' algorithms, a file a paper, each in its paper's letters. docs/papers.md lists them.

They know nothing of budgets, progress or checks. One that grows is a generator of ever better
results: it takes a sketch or a block for each, and whoever draws from it decides when to stop.
`records` holds what they return, and `operations` the steps that they share.
"""
