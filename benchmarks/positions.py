"""The level of `trends`, where depth or the kinds of cell follow the position."""

import numpy as np
import pandas as pd

import eccf_cli
from benchmarks.harness import reference_data
from benchmarks.studies import positions as studies

SEEDS = 10
LEVELS = (0.05, 0.001, 0.0001)


def at_real_depths(rng, depths, places):
    rates = np.exp(rng.uniform(np.log(0.02), np.log(5), 2000))
    return studies.counts(rng, np.outer(depths / depths.mean(), rates)), places


def nulls():
    yield "Depth rises and falls", lambda rng: studies.tissue(rng, each=0, null=2000, depth=0.6)
    yield "Cell types in bands, as strata", studies.cell_types
    yield "RNA triples along pseudotime", lambda rng: studies.trajectory(rng, pulses=0, null=2000)
    yield "One gene takes 30% of a band's reads", studies.blood_vessel
    if folder := reference_data():
        source = eccf_cli.read(folder / "visium_mouse").source
        x, y = source.positions["spatial"]().coordinates.T
        totals = source.whole().sample_sums()
        places = {"x": x, "y": y}
        yield "The places and depths of visium_mouse", lambda r: at_real_depths(r, totals, places)


if __name__ == "__main__":
    print("| Null genes, where | At 0.05 | At 0.001 | At 0.0001 |\n|---|--:|--:|--:|")
    for name, make in nulls():
        p_values = []
        for seed in range(SEEDS):
            x, sheet = make(np.random.default_rng(seed))
            sheet = pd.DataFrame(sheet)
            strata = sheet.pop("cell_type") if "cell_type" in sheet else None
            table = eccf_cli.trends(x, sheet, strata=strata, exclude=str(x.shape[1] - 1))
            p_values += table.p_value.dropna().tolist()
        shares = (f"{np.mean(np.array(p_values) <= a) / a:.2f}" for a in LEVELS)
        print(f"| {name} | {' | '.join(shares)} |", flush=True)
