"""Hierarchically semiseparable matrices, with a file for each phase.

Starting        compress (the arguments), plans (which tree, and which build)
From products   levitt_martinsson (the algorithm); from_products, adaptive, ranks, sample_budget
                (its policy); sampling, sketching (its samples)
From entries    skeletons (the algorithm), from_entries (its policy)
The matrix      form (its blocks and products), matrix (the operator), extraction (its entries)
Changing it     arithmetic and terms (sums), truncation and recompression (lower ranks)
Factoring it    cholesky, ulv, factor (what they share), accuracy (when to warn)
"""
