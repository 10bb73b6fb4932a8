"""tensorQTL's scan of all pairs in a folder of `studies.qtl`. It runs in its own environment."""

import sys

import pandas as pd
import torch
from tensorqtl import genotypeio, read_phenotype_bed, trans

torch.set_num_threads(1)
folder = sys.argv[1]
calls = genotypeio.PlinkReader(f"{folder}/calls", verbose=False).load_genotypes()
genes = read_phenotype_bed(f"{folder}/genes.bed")[0]
covariates = pd.read_csv(f"{folder}/covariates.tsv", sep="\t", index_col=0).T
pairs = trans.map_trans(
    calls, genes, covariates, pval_threshold=1e-5, maf_threshold=0, batch_size=10_000, verbose=False
)
pairs.to_csv(f"{folder}/theirs.tsv", sep="\t")
