"""A table of markers in the layout of scanpy's `rank_genes_groups`."""

from typing import Any

import numpy as np
import pandas as pd

from eccf_cli.errors import UsageError

_FIELDS = {
    "names": "feature",
    "scores": "score",
    "pvals": "p_value",
    "pvals_adj": "q_value",
    "logfoldchanges": "log2_fc",
}


def check(data: Any, response: object, regroups: bool) -> None:
    if not (hasattr(data, "uns") and isinstance(response, str) and response in data.obs):
        raise UsageError("key_added needs an AnnData, and the name of a column of its obs.")
    if regroups:
        raise UsageError("scanpy knows only the levels in obs, so key_added takes no pool or each.")


def of_markers(table: pd.DataFrame, column: str, layer: str | None, raw: bool) -> dict[str, Any]:
    # scanpy's scores are signed, and fall along the names. Ours is the AUC, from −1 to 1; or with
    # covariates, which that ignores, the score with the sign of the fold change.
    signed = 2 * table["auc"] - 1
    if table.attrs["settings"]["covariates"]:
        signed = np.sign(table["log2_fc"].fillna(signed)) * table["score"]
    levels = table.assign(score=signed).groupby("level", sort=False)
    by_level = {
        name: rows.sort_values("score", ascending=False, kind="stable") for name, rows in levels
    }
    parameters = {
        "groupby": column,
        "reference": table["reference"].iat[0],
        "method": "eccf",
        "use_raw": raw,
        "layer": layer,
        "corr_method": "benjamini-hochberg",
    }
    stored: dict[str, Any] = {"params": parameters}
    for key, name in _FIELDS.items():
        columns = [rows[name].to_numpy() for rows in by_level.values()]
        stored[key] = np.rec.fromarrays(columns, [(level, columns[0].dtype) for level in by_level])
    if parameters["reference"] == "rest" and not table.duplicated(["level", "feature"]).any():
        for key, name in (("pts", "pct_in"), ("pts_rest", "pct_out")):
            shares = table.pivot(index="feature", columns="level", values=name) / 100
            stored[key] = shares[list(by_level)].rename_axis(index=None, columns=None)
            stored[key].attrs = {}
    return stored
