"""Hierarchically semiseparable matrices, with a file for each phase.

Starting        compress (the arguments), plans (which tree, and which build)
From products   levitt_martinsson and assembly (the algorithm); sampling and sketching (its
                samples); from_products, adaptive, ranks and sample_budget (its policy)
From entries    skeletons (the algorithm), from_entries (its policy)
The matrix      form (its blocks and products), matrix (the operator), extraction (its entries)
Changing it     arithmetic and terms (sums), truncation and recompression (lower ranks)
Factoring it    cholesky, ulv, factor (what they share), accuracy (when to warn)

Pan (2016), section 6.2, samples each off-diagonal block column by itself. Here all are sampled at
once, and ``hss(sketch=...)`` does that with his multipliers.
"""
