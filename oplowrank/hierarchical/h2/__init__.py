"""H² matrices, the format of the fast multipole method, with a file for each phase.

Starting        compress (the arguments), methods (the two builds)
From products   nullification, fitting and assembly (the algorithm), adaptive (its policy)
From entries    skeletons (the algorithm), far_field (which columns it reads)
The matrix      form (its blocks and products), extraction (its entries), matrix (the operator)
Factoring it    elimination and weights (the algorithm), triangle and factor (its result),
                factoring (its policy)
"""
