"""The statistics: from arrays and a study's design to scores, p-values and effect sizes.

A kernel test starts at `inference`. The test of means starts at `voom`. Throughout, K is a kernel
matrix of the features, K̃ is K with its row and column means removed, and W is the matrix that says
how alike two samples are in the response. The statistic ⟨K, W⟩ is the sum of KᵢⱼWᵢⱼ.
"""
