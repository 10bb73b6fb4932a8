"""One table of samples × features, written in each binary format by the format's own library."""

import gzip
import zipfile

import anndata
import bed_reader
import biom
import h5py
import numpy as np
import pandas as pd
import pgenlib
import rdata
from bgen import BgenWriter
from scipy import io, sparse

from tests.conftest import genes


def counts(rng):
    return genes(rng.poisson(0.4, (30, 8)).clip(0, 2)).rename(index=lambda k: f"s{k}").astype(float)


def annotated(table, storage=sparse.csr_matrix):
    return anndata.AnnData(storage(table.to_numpy()), table[[]], table.T[[]])


def tenx(table, path):
    path.mkdir()
    io.mmwrite(path / "matrix.mtx", sparse.coo_matrix(table.T))
    (path / "barcodes.tsv").write_text("\n".join(table.index) + "\n")
    names = "".join(f"{gene}\t{gene.upper()}\n" for gene in table)
    (path / "features.tsv.gz").write_bytes(gzip.compress(names.encode()))


def cell_ranger(table, path, group="matrix", ids="features/id"):
    matrix = sparse.csc_matrix(table.T.astype(int))
    with h5py.File(path, "w") as store:
        for name in ("data", "indices", "indptr", "shape"):
            store[f"{group}/{name}"] = getattr(matrix, name)
        store[f"{group}/barcodes"] = np.array(table.index, "S")
        store[f"{group}/{ids}"] = np.array(table.columns, "S")


def loom(table, path):
    with h5py.File(path, "w") as store:
        store["matrix"] = table.T.to_numpy()
        store["row_attrs/Gene"] = np.array(table.columns, "S")
        store["col_attrs/CellID"] = np.array(table.index, "S")


def _otus(table):
    return biom.Table(table.T.to_numpy(), list(table), list(table.index))


def biom_2(table, path):
    with h5py.File(path, "w") as store:
        _otus(table).to_hdf5(store, "a test")


def qza(table, path):
    biom_2(table, inner := path.with_suffix(".biom"))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("uuid/metadata.yaml", "type: FeatureTable[Frequency]\n")
        archive.write(inner, "uuid/data/feature-table.biom")


def vcf(table, path, version="4.2"):
    lines = [f"##fileformat=VCFv{version}", '##FORMAT=<ID=GT,Number=1,Type=String,Description="">']
    lines += ["\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *table.index])]
    for k, name in enumerate(table):
        calls = (["0/0", "0|2", "1/2"][int(x)] for x in table[name])
        lines += ["\t".join([f"1\t{k + 1}\t{name}\tA\tC,T\t.\t.\t.\tGT", *calls])]
    path.write_text("\n".join(lines) + "\n")


def bed(table, path):
    bed_reader.to_bed(path, np.array(table), {"iid": table.index, "sid": table.columns})


def pgen(table, path):
    with pgenlib.PgenWriter(bytes(path), len(table), table.shape[1], False) as writer:
        writer.append_biallelic_batch(np.ascontiguousarray(table.T, np.int8))
    path.with_suffix(".psam").write_text("\n".join(["#IID", *table.index, ""]))
    variants = "".join(f"1\t{k + 1}\t{name}\tA\tC\n" for k, name in enumerate(table))
    path.with_suffix(".pvar").write_text("#CHROM\tPOS\tID\tREF\tALT\n" + variants)


def bgen(table, path):
    with BgenWriter(path, len(table), list(table.index)) as writer:
        for k, name in enumerate(table):
            writer.add_variant(
                name, name, "1", k + 1, ["A", "C"], np.eye(3)[table[name].astype(int)]
            )


def _by_gene(table):
    return table.T.reset_index(names="gene")


# By the file's name.
WRITERS = {
    "m.parquet": lambda table, path: _by_gene(table).to_parquet(path),
    "by_sample.parquet": pd.DataFrame.to_parquet,
    "named_index.parquet": lambda table, path: table.T.rename_axis("probe").to_parquet(path),
    "m.feather": lambda table, path: _by_gene(table).to_feather(path),
    "m.xlsx": lambda table, path: _by_gene(table).to_excel(path, index=False),
    "dense.h5ad": lambda table, path: annotated(table, np.asarray).write_h5ad(path),
    "csr.h5ad": lambda table, path: annotated(table).write_h5ad(path),
    "csc.h5ad": lambda table, path: annotated(table, sparse.csc_matrix).write_h5ad(path),
    "m.zarr": lambda table, path: annotated(table).write_zarr(path),
    "m.loom": loom,
    "10x": tenx,
    "v3.h5": cell_ranger,
    "v2.h5": lambda table, path: cell_ranger(table, path, "GRCh38", "genes"),
    "json.biom": lambda table, path: path.write_text(_otus(table).to_json("a test")),
    "hdf5.biom": biom_2,
    "m.qza": qza,
    "m.rds": lambda table, path: rdata.write_rds(path, table.T),
    "m.rda": lambda table, path: rdata.write_rda(path, {"counts": table.T}),
    "m.bed": bed,
    "m.vcf": vcf,
    "v4.4.vcf": lambda table, path: vcf(table, path, "4.4"),
    "m.pgen": pgen,
    "m.bgen": bgen,
}
