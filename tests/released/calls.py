"""The calls whose results a release promises, and the script that stores those results.

    python -m tests.released.calls > tests/released/VERSION.json

Run it with the release installed, after adding its calls below. It uses the public interface only.
"""

import inspect
import json
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import eccf_cli
from eccf_cli.cli.main import program

DATA = Path(__file__).parents[2] / "sample_data"
SIM = "data/simulated.tsv -s data/simulated_samples.tsv -x s*,d*,u*,i*,h*"
ALL = "data/leukemia.tsv.gz -s data/leukemia_samples.tsv -x 383*"
COUNTS = "data/counts.tsv -s data/counts_samples.tsv"
FEW = f"{COUNTS} -x gene00*"
MIXED = "mixed.tsv -s sheet.tsv"

CELLS = "data/glioblastoma.h5ad -x *0000010[5-6]*"
GUMS = "data/gums.tsv -s data/gums_samples.tsv --annotation data/gums_taxa.tsv -x *ella*"
TIMES = "data/survival.tsv.gz -s data/survival_patients.tsv -y os_months --event os_status -x [!n]*"
CLASSES = f"{ALL} -y molecular_class --where molecular_class=NEG,BCR/ABL,ALL1/AF4"

COMMANDS, PYTHON = {}, {}
COMMANDS["0.1.0"] = [
    f"screen {SIM} -y group",
    f"screen {SIM} -y outcome --explain --top 4",
    f"screen {SIM} -y group,treatment --fdr 0.01 --rank-by p",
    f"screen {SIM} -y outcome,group",
    *(f"screen {SIM} -y outcome --measure {name}" for name in ("dcor", "hsic", "mc")),
    *(f"screen {SIM} -y group --measure {name}" for name in ("dcor", "hsic", "mc")),
    *(
        f"screen {SIM} -y group --kernel {name}"
        for name in ("laplacian", "imq", "cauchy", "distance", "linear", "adaptive")
    ),
    f"screen {SIM} -y outcome --kernel distance --alpha 0.5 --null none",
    f"screen {SIM} -y outcome --slices 4 --bandwidth 2 --scale",
    f"screen {SIM} -y outcome --covariates group,driver1",
    f"screen {SIM} -y group --null permutation --permutations 499 --seed 3",
    f"screen {ALL} -y molecular_class --one-vs-rest --where molecular_class=NEG,BCR/ABL,ALL1/AF4",
    f"screen {ALL} -y age --covariates sex --transform rank --exclude 3831*",
    *(f"screen {FEW} -y condition --transform {name}" for name in ("log1p", "logcpm", "clr")),
    f"screen {FEW} -y condition --transform log --covariates batch",
    f"screen {COUNTS} -y condition --transform logcpm --sets data/counts_sets.gmt",
    f"screen {MIXED} -y group --null moments",
    f"screen {MIXED} -y dose --null moments",
    f"screen {MIXED} -y dose --covariates group --null moments",
    f"screen {MIXED} -y group --where subject=p0,p1,p2",
    f"screen {MIXED} -y visit --strata subject --where subject=p0,p1,p2,p3",
    f"screen {MIXED} -y group --units subject",
    f"screen {MIXED} -y age --units subject --permutations 99",
    f"test {SIM} -y outcome --measure ech,dcor,hsic,mc --permutations 199",
    f"test {SIM} -y group --kernel adaptive --null moments",
    *(f"test {SIM} -y group --null {name}" for name in ("asymptotic", "bound", "none")),
    f"test {SIM} -y outcome --weight density --unbiased --null asymptotic",
    f"test {SIM} -y outcome --symmetric --permutations 99",
    f"test {SIM} -y outcome --given treatment --measure ech,cmc --permutations 99",
    f"test {SIM} -y outcome --covariates group --strata treatment --permutations 99",
    f"test {MIXED} -y group --units subject --impute median",
    f"kanova {SIM} -y group,treatment,group:treatment --permutations 199",
    f"kanova {SIM} -y group,treatment --by margin --null moments --kernel adaptive",
    f"kanova {FEW} -y batch --metric braycurtis --kernel linear --pairwise --permutations 199",
    f"kanova {FEW} -y condition --dispersion --transform logcpm --permutations 199",
    f"kanova {FEW} -y condition --residuals --covariates batch --permutations 199",
    "kanova distances.tsv --distances -s sheet.tsv -y group --units subject",
    f"svs {SIM} -y outcome --top 5",
    f"svs {SIM} -y group --measure dcor --top 5 --stage-two 2",
    f"svs {SIM} -y outcome --measure hsic --path sliced --no-scale",
    f"cmc-screen {SIM} -y outcome --given treatment,driver1 --top 4",
    f"cmc-screen {SIM} -y outcome --conditioning 2 --quantile 0.75",
    f"sdr {SIM} -y outcome --dim 1 --kernel gaussian",
    f"sdr {SIM} -y group --dim 2 --top 4 --kernel gaussian --cv 3",
    f"convert {FEW} --transform logcpm --where batch=A",
    f"inspect {COUNTS}",
    f"screen {SIM} -y grupo",
    f"screen {SIM} -y group --fdr 2",
    "screen absent.tsv -y group",
]

PYTHON["0.1.0"] = [
    "screen(data, 'group', select='s*,d*', fdr=0.05, explain=True)",
    "screen(x, y.outcome, measure='dcor', covariates=y.group, top=2)",
    "screen(x.to_numpy(), list(y.group), kernel='adaptive', threads=1)",
    "screen(x, y.group, sets={'both': ['shift', 'spread'], 'one': ['hidden']})",
    "test(x, y.outcome, measure=['ech', 'hsic'], permutations=99, seed=1)",
    "kanova(x, y[['group', 'treatment']], pairwise=True, null='moments')",
    "svs(x, y.outcome, top=3, stage_two=1)",
    "cmc_screen(x, y.outcome, given='driver1')",
    "sdr(x, y.outcome, dim=1, kernel='gaussian').loadings",
    "sdr(x, y.outcome, dim=1, kernel='gaussian').transform(x[:5])",
    "data.samples[:5]",
]

COMMANDS["0.2.0"] = [
    f"markers {CLASSES} --exclude 383[2-9]*",
    f"markers {CLASSES} --exclude 383[2-9]* --reference NEG --direction any --explain",
    f"markers {CLASSES} --exclude 383[2-9]* --levels NEG --direction down --covariates age",
    f"markers {CLASSES} --exclude 383[2-9]* --pool fused=BCR/ABL,ALL1/AF4 --top 2 --fdr 0.5",
    f"markers {CELLS} -y cluster --transform lognorm --min-detected 0.2",
    f"markers {CELLS} -y condition --transform lognorm --replicates patient --each cluster",
    f"markers {CELLS} -y cluster --transform rank --each condition --kernel adaptive",
    f"markers {MIXED} -y visit --missing include --direction any --fdr 1",
    f"markers {MIXED} -y visit --reference v0 --each group --fdr 1",
    f"screen {SIM} -y group --effects --logged 2",
    f"screen {SIM} -y outcome --effects --each treatment --explain",
    f"screen {SIM} -y outcome --covariates driver1 --linear-covariates",
    f"screen {SIM} -y outcome --slices 3 --one-vs-rest --effects",
    f"screen {CLASSES} --effects",
    f"screen {CLASSES} --exclude 383[2-9]* --reference NEG --fdr 0.1",
    f"screen {CLASSES} --order NEG,BCR/ABL,ALL1/AF4 --effects --explain",
    f"screen {CLASSES} --order NEG,BCR/ABL,ALL1/AF4 --covariates sex",
    f"screen {CELLS} -y condition --transform lognorm --effects",
    f"screen {CELLS} -y condition --transform lognorm --replicates patient --effects",
    f"screen {CELLS} -y condition --transform log1p --each cluster --min-detected 0.3",
    f"screen {CELLS} -y condition --transform proportion --covariates patient",
    f"screen {GUMS} -y site --transform clr --replicates subject",
    f"screen {GUMS} -y site --transform proportion --effects",
    f"screen {COUNTS} -x gene0[01]* --exclude *[3-9]? -y condition --transform logcpm "
    "--replicates condition,batch --share-variance",
    f"screen {COUNTS} -y condition --transform logcpm --sets data/counts_sets.gmt --each batch",
    f"screen {TIMES} --effects --explain",
    f"screen {TIMES} --covariates age --kernel adaptive",
    f"screen {TIMES} --measure mc",
    *(f"screen {MIXED} -y {name} --effects" for name in ("group", "dose", "visit")),
    *(f"screen {MIXED} -y {name} --missing include" for name in ("group", "dose")),
    *(f"screen {MIXED} -y {name} --replicates subject" for name in ("group", "age", "visit")),
    f"screen {MIXED} -y dose --replicates subject",
    f"screen {MIXED} -y group --replicates subject --covariates age --kernel linear",
    f"screen {MIXED} -y visit --order v0,v1,v2 --replicates subject",
    f"screen {MIXED} -y group --covariates dose",
    f"test {TIMES} --permutations 99",
    f"test {CLASSES} --order NEG,BCR/ABL,ALL1/AF4 --null moments",
    f"test {GUMS} -y site --transform clr --replicates subject",
    f"kanova {GUMS} -y site --transform clr --replicates subject",
    f"kanova {MIXED} -x whole -y group,visit,group:visit --replicates subject",
    f"svs {TIMES} --top 3",
    f"cmc-screen {TIMES} --given age",
    f"sdr {TIMES} --dim 1 --kernel gaussian --cv 3",
    f"convert {GUMS} --transform clr --where site=subgingival",
    f"convert {FEW} --transform proportion --where batch=A",
    f"markers {SIM} -y group --reference absent",
    f"markers {SIM} -y group --null none",
    f"kanova {TIMES}",
    f"sdr {SIM} -y outcome --replicates group",
]

PYTHON["0.2.0"] = [
    "markers(x, y.group, direction='any', fdr=0.5)",
    "markers(data, 'group', select='s*', reference='control', each='treatment', logged=2)",
    "markers(x, y.outcome.round().clip(-2, 2), levels=[0, 'ends'], pool={'ends': [-2, 2]})",
    "screen(x, y.outcome.abs(), event=y.group == 'case', effects=True)",
    "screen(x, y.outcome.round().clip(-1, 1), order=[-1, 0, 1], min_detected=5)",
    "screen(x, y.group, replicates=[k % 10 for k in range(200)], effects=True)",
]

SHEET = "-y condition --covariates batch"
WIDE = "wide.tsv -s visits.tsv"
GUIDES = "data/perturbations.h5ad -y guide --reference control --transform lognorm"
COMMANDS["0.3.0"] = [
    f"diff {FEW} {SHEET}",
    f"diff {FEW} -y batch --reference B --fdr 0.2",
    f"diff {FEW} -y batch --contrast 'A - (B + C)/2' --contrast 'B - C'",
    f"diff {FEW} -y condition --interaction batch",
    f"diff {ALL} -y age --covariates sex --exclude 383[2-9]*",
    f"diff {CELLS} -y condition --replicates patient --each cluster",
    f"diff {GUMS} -y site --replicates subject",
    "enrich ranked.tsv --sets data/counts_sets.gmt --min-size 5",
    f"select {SIM} -y outcome --cv 3",
    f"select {SIM} -y group --given hidden --covariates treatment --error-rate 0.1",
    f"select {TIMES} --covariates age",
    f"screen {FEW} {SHEET} --transform tmm --estimates",
    f"screen {SIM} -y outcome --where outcome>=0 --estimates",
    f"screen {TIMES} --estimates --covariates age",
    f"screen {CELLS} -y condition --transform lognorm --match-depth",
    "screen data/glioblastoma.h5ad -y condition --replicates patient --proportions cluster",
    "screen data/genotypes.bed -s data/traits.tsv -y trait --covariates age -x rs_*,rs1?",
    f"markers {GUIDES} --bandwidth reference --direction any -x gene0[1-3] "
    "--levels guide01,guide02",
    f"kanova {SIM} -y group,treatment,group:treatment --align --permutations 199",
    f"diff {FEW} -y condition --contrast 'disease - absent'",
    f"select {SIM} -y outcome --held-out",
    # Each design under each kind of response, on features with missing values and with text.
    *(
        f"screen {WIDE} -x f0*,t*,r* -y {response} {design}"
        for response in ("group", "dose", "visit --order v0,v1,v2,v3", "time --event died")
        for design in ("--effects --estimates", "--covariates age,batch --estimates --explain")
    ),
    *(
        f"screen {WIDE} -x f0*,t*,r* -y {response} --replicates subject --estimates"
        for response in ("group", "age", "visit", "dose", "dose --covariates visit", "batch")
    ),
    f"screen {WIDE} -y group --replicates subject --share-variance",
    f"screen {WIDE} -y visit --replicates subject --share-variance --kernel linear",
    f"screen {WIDE} -x f0*,t*,r* -y dose --strata batch --permutations 199",
    f"screen {WIDE} -x f0*,t*,r* -y group --units subject --covariates age --permutations 199",
    f"screen {WIDE} -x f0*,t*,r* -y group --covariates dose --missing include --effects",
    f"screen {WIDE} -x f0*,t*,r* -y dose --covariates batch --measure dcor",
    f"screen {WIDE} -x f0*,t*,r* -y dose --kernel adaptive",
    f"markers {WIDE} -x f00,f01,r* -y visit --covariates age --direction any --fdr 1 --logged no",
    *(
        f"markers {WIDE} -x f00,f01,r* -y visit --reference v0 --bandwidth reference {design}"
        " --logged no"
        for design in ("", "--covariates age", "--replicates subject")
    ),
    f"diff {WIDE} -y dose --replicates subject --logged 2",
    f"diff {WIDE} -y group --replicates subject --covariates age --logged e",
    f"diff {WIDE} -y visit --replicates subject --contrast 'v3 - v0' --logged 2",
    f"diff {WIDE} -y dose --interaction group --logged 2",
    f"diff {FEW} -y condition --strata batch",
    *(
        f"{command} {WIDE} -x f00,f02,f04 {options}"
        for command, options in (
            ("test", "-y dose --replicates subject"),
            ("test", "-y group --covariates age,batch --null moments"),
            ("test", "-y time --event died --covariates age --null moments"),
            ("test", "-y dose --given age --permutations 99"),
            ("kanova", "-y visit,group --covariates age --permutations 99"),
            ("kanova", "-y group,dose --continuous dose --replicates subject"),
            ("kanova", "-y group,batch --units subject --permutations 99"),
            ("select", "-y group --replicates subject --covariates age"),
            ("select", "-y visit --covariates age,batch"),
            ("svs", "-y dose --top 2"),
            ("cmc-screen", "-y dose --given age --top 3"),
            ("sdr", "-y dose --dim 1 --kernel gaussian --cv 3 --replicates subject"),
            ("convert", "--where subject=p0"),
        )
    ),
    "screen data/genotypes.bed -s data/traits.tsv -y trait -x rs_*,rs1?",
]

# A sharded run, whose shards and whose run record are stored beside this file.
SHARDED = f"screen {WIDE} -y group --replicates subject --share-variance --effects --explain"

PYTHON["0.3.0"] = [
    "diff(x, y.group, covariates=y.treatment, logged=2)",
    "enrich(screen(data, 'outcome'), {'all': ['driver1', 'driver2', 'driver3']}, min_size=3)",
    "select(x, y.outcome, given='shift')",
]

QTL = "data/genotypes.bed --responses data/expression.bed.gz -s data/traits.tsv"
COMMANDS["0.4.0"] = [
    "trends data/visium -x Hox*",
    "trends data/myeloid.tsv.gz -s data/myeloid_cells.tsv -y pseudotime -x C* --strata cell_type",
    f"spread {CELLS} -y condition --replicates patient",
    f"spread {FEW} -x gene01* -y condition --covariates batch",
    f"diff {FEW} -y batch --overall",
    f"diff {FEW} -y condition --min-fold 1.5",
    f"diff {COUNTS} -y condition --sets data/counts_sets.gmt",
    f"screen {ALL} -y sex,age,lineage --each-response",
    f"screen {QTL} --window 20000 --covariates age --estimates",
    f"svs {SIM} -y outcome --measure hsic --mahalanobis",
]
PYTHON["0.4.0"] = [
    "trends(x, y.outcome)",
    "spread(x, y.group, values='logs')",
    "screen(x, responses=data.features[['u_shaped', 'noise001']], write_below=0.2)",
]


def write_inputs(folder):
    """Distances, text, a constant and repeated measures, by arithmetic that cannot change."""
    (folder / "data").symlink_to(DATA)
    i = np.arange(36)
    index = pd.Index([f"s{k}" for k in i], name="sample")
    sheet = {
        "subject": [f"p{k // 3}" for k in i],
        "group": np.where(i // 3 % 2, "case", "control"),
        "visit": [f"v{k % 3}" for k in i],
        "dose": np.round(np.sin(i * 1.7) + i / 20, 3),
        "age": np.round(50 + 9 * np.sin(i // 3 * 2.3), 1),
    }
    pd.DataFrame(sheet, index).to_csv(folder / "sheet.tsv", sep="\t")
    whole = np.round(np.cos(i * 2.9) + i // 3 % 2, 3)
    features = {
        "whole": whole,
        "gaps": np.where(i % 7 == 3, np.nan, np.round(np.sin(i * i), 3)),
        "text": np.array(list("abc"))[i * i // 5 % 3],
        "text_gaps": np.where(i % 5 == 1, "NA", np.array(list("uv"))[i * 7 // 4 % 2]),
        "constant": 1.0,
        "few": np.where(i < 3, i, np.nan),
    }
    pd.DataFrame(features, index).to_csv(folder / "mixed.tsv", sep="\t", na_rep="NA")
    k = np.arange(1, 101)
    ranked = {"rank": k, "feature": [f"gene{j:03}" for j in k], "p_value": (k / 101) ** 2}
    ranked["direction"] = np.where(k * k % 7 < 3, "up", "down")
    pd.DataFrame(ranked).to_csv(folder / "ranked.tsv", sep="\t", index=False)
    distances = pd.DataFrame(np.round(np.abs(whole[:, None] - whole), 3), index, index)
    distances.to_csv(folder / "distances.tsv", sep="\t")
    write_visits(folder)


def write_visits(folder):
    """Twenty subjects with four visits each, and enough features to share their variances."""
    i = np.arange(80)
    subject = i // 4
    index = pd.Index([f"s{k}" for k in i], name="sample")
    dose = np.round(np.sin(i * 1.3) + i % 4 / 3, 3)
    sheet = {
        "subject": [f"p{k}" for k in subject],
        "group": np.where(subject % 5 < 2, "case", "control"),
        "batch": np.array(list("abc"))[subject % 3],
        "visit": [f"v{k % 4}" for k in i],
        "dose": dose,
        "age": np.round(np.exp(3 + 1.5 * np.sin(subject * 2.3)), 1),
        "time": np.ceil(12 * np.exp(np.sin(i * 0.9) - dose / 2)),
        "died": 1 * (i * 7 % 10 < 7),
    }
    pd.DataFrame(sheet, index).to_csv(folder / "visits.tsv", sep="\t")
    features = {}
    for k in range(30):
        noise = np.sin(i * i * (k + 1.7)) * (0.3 + k % 7 / 4)
        values = 5 + k / 5 + noise + np.sin(subject**2 * (k + 0.4)) * (0.2 + k % 4 / 3)
        values += (k % 3 == 0) * (subject % 5 < 2) + (k % 4 == 0) * dose
        features[f"f{k:02}"] = np.where((k % 2 == 1) & (i % (9 + k) == 2), np.nan, values.round(3))
    features["rare"] = np.where((i % 20 < 3) & (i < 50), 1 + i % 3, 0)
    features["rarer"] = np.where((i == 3) | (i == 23), 2, 0)
    features["text"] = np.array(list("abc"))[(i * i // 7 + (dose > 1)) % 3]
    features["text_missing"] = np.where(i % 11 == 1, "NA", np.array(list("uv"))[1 * (dose > 0.8)])
    pd.DataFrame(features, index).to_csv(folder / "wide.tsv", sep="\t", na_rep="NA")


def call(text):
    data = eccf_cli.read(DATA / "simulated.tsv", DATA / "simulated_samples.tsv")
    names = {name: getattr(eccf_cli, name) for name in eccf_cli.__all__}
    names |= {"data": data, "x": data.features.filter(regex="^[sdh]"), "y": data.samples}
    return eval(text, names).to_csv(sep="\t", na_rep="NA", float_format="%.12g")


def recorded_settings(path):
    """As one line of JSON, without what depends on the machine."""
    settings = json.loads(path.read_text())["settings"]
    return json.dumps({key: value for key, value in settings.items() if key != "threads"})


def flags():
    """Of each command: every spelling of an option, with its default and its choices."""
    return {
        name: {
            flag: [
                option.default if isinstance(option.default, str | int) else None,
                list(getattr(option.type, "choices", ())),
            ]
            for option in command.params
            for flag in option.opts + option.secondary_opts
        }
        for name, command in program.commands.items()
    }


def parameters():
    """Of each function: its named parameters, in order, with their kinds and defaults."""
    return {
        name: [
            [each.name, each.kind.name, repr(each.default)]
            for each in inspect.signature(getattr(eccf_cli, name)).parameters.values()
            if each.kind != each.VAR_KEYWORD
        ]
        for name in eccf_cli.__all__
        if inspect.isfunction(getattr(eccf_cli, name))
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        write_inputs(Path(temporary))
        commands, settings = {}, {}
        for line in COMMANDS[eccf_cli.__version__]:
            words = [sys.executable, "-m", "eccf_cli", *shlex.split(line), "-o", "out.tsv"]
            code = subprocess.run(words, cwd=temporary, capture_output=True).returncode
            commands[line] = [code, "" if code else Path(temporary, "out.tsv").read_text()]
            if not code:
                settings[line] = recorded_settings(Path(temporary, "out.tsv.run.json"))
    stored = {
        "commands": commands,
        "settings": settings,
        "python": {text: call(text) for text in PYTHON[eccf_cli.__version__]},
        "flags": flags(),
        "parameters": parameters(),
    }
    print(json.dumps(stored, indent=0))
