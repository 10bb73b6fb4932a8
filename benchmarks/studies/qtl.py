"""Genotypes with linkage, and genes of which some have a variant nearby that acts on them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

LINKED = 10  # Variants in a block. Blocks are independent, given the ancestry.
SPACING = 1000


@dataclass(frozen=True)
class Study:
    calls: pd.DataFrame  # Samples × variants.
    genes: pd.DataFrame
    covariates: pd.DataFrame
    gene_places: Any
    causes: dict[str, int]  # A gene's variant, by its number.

    def is_true(self, pairs: pd.DataFrame) -> Any:
        """Return which pairs have the gene's own variant, or one that is linked with it."""
        blocks = self.calls.columns.get_indexer(pairs["feature"]) // LINKED
        return blocks == pairs["response"].map(self.causes) // LINKED

    def write(self, folder: Path) -> list[object]:
        """Write the files as QTL tools do, and return the arguments that name them."""
        n, p = self.calls.shape
        codes = np.zeros((p, -(-n // 4) * 4), np.uint8)
        codes[:, :n] = np.array([3, 2, 0, 1])[self.calls.fillna(3).to_numpy(int).T]
        packed = (codes.reshape(p, -1, 4) << np.array([0, 2, 4, 6], np.uint8)).sum(axis=2)
        (folder / "calls.bed").write_bytes(b"\x6c\x1b\x01" + packed.astype(np.uint8).tobytes())
        variants = (f"1\t{x}\t0\t{SPACING * (k + 1)}\tA\tG\n" for k, x in enumerate(self.calls))
        (folder / "calls.bim").write_text("".join(variants))
        (folder / "calls.fam").write_text("".join(f"0 {x} 0 0 0 -9\n" for x in self.calls.index))
        places = {"#chr": "chr1", "start": self.gene_places - 1, "end": self.gene_places}
        table = pd.DataFrame(places | {"phenotype_id": self.genes.columns})
        table = table.join(self.genes.T, "phenotype_id")
        table.to_csv(folder / "genes.bed", sep="\t", index=False, na_rep="NA")
        self.covariates.T.rename_axis("id").to_csv(folder / "covariates.tsv", sep="\t")
        second = ["--responses", folder / "genes.bed"]
        return [folder / "calls.bed", *second, "-s", folder / "covariates.tsv"]


def linked_variants(
    seed: int,
    n: int = 500,
    variants: int = 2000,
    genes: int = 200,
    planted: float = 0.2,
    missing: float = 0.0,
    rarest: float = 0.05,
    skew: float = 0.0,
) -> Study:
    """Ancestry, which is PC1, moves both the allele frequencies and the genes.

    Of the planted genes, half change in mean and half only in spread.
    """
    rng = np.random.default_rng(seed)
    ids = [f"p{k}" for k in range(n)]
    z = rng.normal(size=(n, 5)).round(4)
    frequencies = np.exp(rng.uniform(np.log(rarest), np.log(0.5), variants))
    edges = special.ndtri(frequencies) + z[:, :1] * rng.normal(0, 0.15, variants)
    shared = rng.normal(size=(2, n, variants // LINKED)).repeat(LINKED, axis=2)
    calls = 1.0 * (0.9 * shared + 0.436 * rng.normal(size=shared.shape) < edges).sum(axis=0)
    nearest = np.sort(rng.integers(variants, size=genes))
    y = rng.normal(size=(n, genes))
    y = np.expm1(skew * y) / skew if skew else y
    chosen = rng.permutation(genes)[: int(planted * genes)]
    for k, gene in enumerate(chosen):
        x = calls[:, nearest[gene]]
        y[:, gene] = y[:, gene] * 2**x if k % 2 else y[:, gene] + 0.8 * x
    calls[rng.random(calls.shape) < missing] = np.nan
    return Study(
        pd.DataFrame(calls, ids).add_prefix("rs"),
        pd.DataFrame((y + z @ rng.normal(0, 0.5, (5, genes))).round(4), ids).add_prefix("gene"),
        pd.DataFrame(z, ids, [f"PC{k}" for k in range(1, 6)]),
        np.sort(SPACING * (nearest + 1) + rng.integers(-500, 500, genes)),
        {f"gene{gene}": int(nearest[gene]) for gene in chosen},
    )
