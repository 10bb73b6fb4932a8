"""Make the sample data again.

    python sample_data/make_data.py [FOLDER]

FOLDER has the whole real data sets, in the subfolders all_leukemia, glioblastoma, hmp_gingival,
paul_myeloid and visium_mouse. Without it, only the simulated files are made.
"""

import gzip
import sys
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from bed_reader import to_bed
from scipy import io
from sklearn.cluster import KMeans

HERE = Path(__file__).parent


def simulate(n: int = 200, p: int = 200) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Features with samples in rows, and their sample sheet."""
    generator = np.random.default_rng(6)
    hidden = generator.normal(size=n)
    names = ["driver1", "driver2", "driver3", *(f"noise{k:03}" for k in range(1, p - 7))]
    shared = np.sqrt(0.5) * (hidden[:, None] + generator.normal(size=(n, len(names))))
    x = pd.DataFrame(shared, pd.Index([f"s{k:03}" for k in range(1, n + 1)], name="sample"), names)

    is_case, is_treated = np.arange(n) % 2 == 1, np.arange(n) % 4 < 2
    x["shift"] = generator.normal(size=n) + is_case
    x["spread"] = generator.normal(size=n) * np.where(is_case, 3, 1)
    x["u_shaped"], x["interaction"] = generator.normal(size=(2, n))
    x["hidden"] = hidden
    # The weight of `hidden` cancels its correlation with the drivers, so that on its own it is
    # independent of the outcome.
    outcome = x[names[:3]].sum(axis=1) - 3 * np.sqrt(0.5) * hidden + 0.3 * generator.normal(size=n)
    outcome += 0.7 * x["u_shaped"] ** 2 + 0.7 * np.where(is_treated, 1, -1) * x["interaction"]
    sheet = pd.DataFrame(
        {
            "group": np.where(is_case, "case", "control"),
            "treatment": np.where(is_treated, "drug", "placebo"),
            "outcome": outcome,
        }
    )
    return x[sorted(x)].round(3), sheet.round(3)


def simulate_counts(n: int = 48, p: int = 400) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Read counts with a gene a row. Genes 1 to 10 rise in disease, and 11 to 20 vary more."""
    generator = np.random.default_rng(0)
    is_ill, batch = np.arange(n) % 2 == 1, np.arange(n) // 16
    logs = generator.normal(5, 1, (p, 1)) + generator.normal(0, 0.2, (p, 3))[:, batch]
    noise = generator.normal(0, 0.25, (p, n))
    noise[:10, is_ill] += 0.7
    noise[10:20, is_ill] *= 5
    counts = generator.poisson(np.exp(logs + noise) * generator.uniform(0.5, 2, n))
    ids = pd.Index([f"lib{k:02}" for k in range(1, n + 1)], name="sample")
    table = pd.DataFrame(
        counts, pd.Index([f"gene{k:03}" for k in range(1, p + 1)], name="Geneid"), ids
    )
    table.insert(0, "Length", generator.integers(500, 5000, p))
    columns = {
        "condition": np.where(is_ill, "disease", "healthy"),
        "batch": np.array(list("ABC"))[batch],
    }
    return table, pd.DataFrame(columns, ids)


def subset_of_all(folder: Path, probes: int = 2000) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The probes that vary most, chosen without looking at the sample sheet."""
    expression = pd.read_csv(folder / "expression.tsv.gz", sep="\t", index_col=0)
    sheet = pd.read_csv(folder / "samples.tsv", sep="\t", dtype=str).set_index("sample")
    sheet = sheet.assign(lineage=sheet["BT"].str[0], molecular_class=sheet["mol.biol"])
    kept = expression.var(axis=1).rank(ascending=False, method="first") <= probes
    return expression[kept].round(3), sheet[["sex", "age", "lineage", "molecular_class"]]


def simulate_survival(n: int = 300, p: int = 100) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Four genes that act on the hazard, and one that only follows age, which acts on it too."""
    generator = np.random.default_rng(0)
    ids = pd.Index([f"p{k:03}" for k in range(1, n + 1)], name="patient")
    names = ["harmful", "protective", "u_shaped", "crossing", "ageing"]
    names += [f"noise{k:02}" for k in range(1, p - 4)]
    x, age = pd.DataFrame(generator.normal(size=(n, p)), ids, names), generator.normal(size=n)
    x["ageing"] += age
    risk = 0.6 * (x.harmful - x.protective + age) + 0.5 * (x.u_shaped**2 - 1)
    months = 30 * (generator.exponential(size=n) * np.exp(-risk)) ** np.exp(0.5 * x.crossing)
    followed = generator.uniform(24, 120, n)
    clinical = {
        "age": (60 + 10 * age).round().astype(int),
        "os_months": np.minimum(months, followed).round(1),
        "os_status": np.where(months <= followed, "1:DECEASED", "0:LIVING"),
    }
    return (x + 8).round(2).T.rename_axis("gene"), pd.DataFrame(clinical, ids)


def simulate_perturbations(guides: int = 24, each: int = 60, p: int = 60) -> anndata.AnnData:
    """Guide k lowers gene k. guide01 also switches gene60 on, in a third of its cells."""
    generator = np.random.default_rng(0)
    guide = np.repeat(np.arange(guides + 1), [10 * each] + [each] * guides)
    means = np.tile(generator.lognormal(2, 0.5, p), (guide.size, 1))
    means[guide > 0, guide[guide > 0] - 1] *= 0.3
    means[(guide == 1) & (generator.random(guide.size) < 1 / 3), -1] *= 10
    counts = generator.poisson(means * generator.gamma(10, 0.1, means.shape))
    labels = pd.Categorical([f"guide{k:02}" if k else "control" for k in guide])
    sheet = pd.DataFrame({"guide": labels}, [f"cell{k}" for k in range(guide.size)])
    genes = pd.DataFrame(index=[f"gene{k:02}" for k in range(1, p + 1)])
    return anndata.AnnData(counts.astype(np.int16), sheet, genes)


def write_genotypes(n: int = 1000, p: int = 1000) -> None:
    """`rs_mean` and age move the trait's mean, and `rs_spread` only its spread."""
    generator = np.random.default_rng(0)
    frequencies = generator.uniform(0.1, 0.5, p)
    frequencies[[250, 700]] = 0.4
    calls, age = generator.binomial(2, frequencies, (n, p)), generator.integers(20, 80, n)
    trait = 0.02 * age + 0.6 * calls[:, 250] + generator.normal(size=n) * 1.7 ** calls[:, 700] / 1.5
    ids, names = [f"p{k:04}" for k in range(1, n + 1)], [f"rs{k}" for k in range(1, p + 1)]
    names[250], names[700] = "rs_mean", "rs_spread"
    about = {"iid": ids, "sid": names, "chromosome": 1 + np.arange(p) // 200}
    about |= {"bp_position": 10_000 * (1 + np.arange(p) % 200), "fid": ids}
    about |= {"allele_1": ["A"] * p, "allele_2": ["G"] * p}
    to_bed(HERE / "genotypes.bed", calls.astype(np.int8), about)
    write(
        pd.DataFrame({"trait": trait.round(3), "age": age}, pd.Index(ids, name="IID")), "traits.tsv"
    )
    write_expression(pd.DataFrame(calls, ids), pd.DataFrame(about))


def write_expression(calls: pd.DataFrame, variants: pd.DataFrame, genes: int = 12) -> None:
    """Write a phenotype BED. A variant beside each of the first three genes acts on it."""
    nearest = 20 + 80 * np.arange(genes)
    values = np.random.default_rng(1).normal(size=(len(calls), genes))
    values[:, :2] += [0.8, -0.3] * calls[nearest[:2]].to_numpy()
    values[:, 2] *= 1.5 ** calls[nearest[2]].to_numpy()
    near = variants.iloc[nearest]
    places = {"#chr": [f"chr{x}" for x in near["chromosome"]]}
    places |= {"start": near["bp_position"].to_numpy() + 1999}
    table = pd.DataFrame(places).assign(end=lambda x: x["start"] + 1)
    table["gene_id"] = [f"gene{k:02}" for k in range(1, genes + 1)]
    table = table.join(pd.DataFrame(values.T.round(2), columns=calls.index))
    write(table.set_index("#chr"), "expression.bed.gz")


def subset_of_gums(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The taxa that are seen in three samples or more."""
    counts, sheet, taxa = (
        pd.read_table(folder / name, index_col=0)
        for name in ("counts.tsv.gz", "samples.tsv", "features.tsv")
    )
    counts = counts[(counts > 0).sum(axis=1) >= 3]
    return counts, sheet[["subject", "site"]], taxa.loc[counts.index, ["genus", "oxygen"]]


def subset_of_tumours(folder: Path, each: int = 250) -> anndata.AnnData:
    """Cells drawn at random from each sample, in clusters found from the counts alone."""
    cells = anndata.read_h5ad(folder / "counts.h5ad")
    drawn = cells.obs.groupby("sample", observed=True).sample(each, random_state=0).index
    cells = cells[cells.obs_names.isin(drawn)]
    counts = cells.X.toarray()
    logged = pd.DataFrame(np.log1p(1e4 * counts / counts.sum(axis=1, keepdims=True)))
    centred = logged - logged.groupby(cells.obs["sample"].to_numpy()).transform("mean")
    components = centred.to_numpy() @ np.linalg.svd(centred, full_matrices=False)[2][:10].T
    clusters = KMeans(4, n_init=10, random_state=0).fit_predict(components)
    sheet = cells.obs[["patient", "condition"]]
    sheet = sheet.assign(cluster=pd.Categorical([f"c{k + 1}" for k in clusters]))
    return anndata.AnnData(cells.X.astype(np.int32), sheet, cells.var[["symbol"]])


def write_section(folder: Path) -> None:
    """Keep the 150 most detected genes, and every fifth of the next 4,250, in the same layout."""
    matrices = folder / "filtered_feature_bc_matrix"
    counts = io.mmread(matrices / "matrix.mtx.gz").tocsr()
    order = np.argsort(-counts.getnnz(axis=1), kind="stable")
    kept = np.union1d(order[:150], order[150:4400:5])
    target = HERE / "visium/filtered_feature_bc_matrix"
    target.mkdir(parents=True, exist_ok=True)
    with gzip.GzipFile(target / "matrix.mtx.gz", "wb", mtime=0) as stream:
        io.mmwrite(stream, counts[kept])
    for name, rows in (("features.tsv.gz", kept), ("barcodes.tsv.gz", slice(None))):
        table = pd.read_csv(matrices / name, sep="\t", header=None).iloc[rows]
        packing = {"method": "gzip", "mtime": 0}
        table.to_csv(target / name, sep="\t", header=False, index=False, compression=packing)
    (HERE / "visium/spatial").mkdir(exist_ok=True)
    spots = pd.read_csv(folder / "spatial/tissue_positions.csv").round(1)
    spots.to_csv(HERE / "visium/spatial/tissue_positions.csv", index=False)


def subset_of_myeloid(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Keep the cells of the first of the two lineages."""
    cells = pd.read_csv(folder / "samples.tsv", sep="\t", index_col=0).query("weight1 > 0.5")
    cells = cells[["pseudotime1", "cell_type"]].rename(columns={"pseudotime1": "pseudotime"})
    counts = pd.read_csv(folder / "counts.tsv.gz", sep="\t", index_col=0)
    return counts[cells.index], cells.round(4)


def write(table: pd.DataFrame, name: str) -> None:
    compression = {"method": "gzip", "mtime": 0} if name.endswith(".gz") else None
    table.to_csv(HERE / name, sep="\t", na_rep="NA", compression=compression)


if __name__ == "__main__":
    features, samples = simulate()
    write(features, "simulated.tsv")
    write(samples, "simulated_samples.tsv")
    features, samples = simulate_counts()
    write(features, "counts.tsv")
    write(samples, "counts_samples.tsv")
    tens = features.index.to_numpy().reshape(-1, 10)[:8]
    lines = ("\t".join([f"set{k}", "simulated", *members]) for k, members in enumerate(tens, 1))
    (HERE / "counts_sets.gmt").write_text("\n".join(lines) + "\n")
    features, samples = simulate_survival()
    write(features, "survival.tsv.gz")
    write(samples, "survival_patients.tsv")
    simulate_perturbations().write_h5ad(HERE / "perturbations.h5ad", compression="gzip")
    write_genotypes()
    if len(sys.argv) > 1:
        tables = subset_of_gums(Path(sys.argv[1], "hmp_gingival"))
        for table, name in zip(tables, ("gums", "gums_samples", "gums_taxa"), strict=True):
            write(table, f"{name}.tsv")
        write_section(Path(sys.argv[1], "visium_mouse"))
        features, samples = subset_of_myeloid(Path(sys.argv[1], "paul_myeloid"))
        write(features, "myeloid.tsv.gz")
        write(samples, "myeloid_cells.tsv")
        tumours = subset_of_tumours(Path(sys.argv[1], "glioblastoma"))
        tumours.write_h5ad(HERE / "glioblastoma.h5ad", compression="gzip")
        features, samples = subset_of_all(Path(sys.argv[1], "all_leukemia"))
        write(features, "leukemia.tsv.gz")
        write(samples, "leukemia_samples.tsv")
