"""The options that commands share, each declared once."""

from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import Any, TypeAlias

import click

from eccf_cli.cli.help import HEADINGS, Option
from eccf_cli.stats.nulls import NULL_CHOICES

Decorator: TypeAlias = Callable[[Any], Any]

INPUT, METHOD, DESIGN, READING, OUTPUT, RUNNING = HEADINGS
KERNELS = ("gaussian", "laplacian", "imq", "cauchy", "distance", "linear")


def option(heading: str, declaration: str, text: str, **settings: Any) -> Decorator:
    """`declaration` is the names and then any metavar, as help shows them: `-o --output FILE`."""
    words = declaration.split()
    names = [word for word in words if word.startswith("-")]
    if words[-1] in names:
        settings.setdefault("is_flag", "type" not in settings)
    else:
        settings["metavar"] = words[-1]
    return click.option(*names, cls=Option, heading=heading, help=text, **settings)


def choice(
    heading: str, name: str, values: tuple[str, ...], text: str, **settings: Any
) -> Decorator:
    kind = click.Choice(values, case_sensitive=False)
    text = f"{text} One of: {', '.join(values)}."
    return option(heading, f"{name} NAME", text, type=kind, show_default=True, **settings)


def names(heading: str, declaration: str, text: str, **settings: Any) -> Decorator:
    """A list, given with commas or by repeating the option."""
    return option(heading, declaration, text, multiple=True, **settings)


def file(heading: str, declaration: str, text: str) -> Decorator:
    return option(heading, declaration, text, type=click.Path(readable=False, path_type=Path))


def together(*decorators: Decorator) -> Decorator:
    return lambda function: reduce(lambda f, decorate: decorate(f), reversed(decorators), function)


def response(
    text: str = "The outcome: columns of a sheet, or of the matrix.", **settings: Any
) -> Decorator:
    return names(INPUT, "-y --response COL[,COL]", text, **({"required": True} | settings))


def kernel(*values: str) -> Decorator:
    return choice(METHOD, "--kernel", values, f"The kernel; by default {values[0]}.")


def top(text: str = "How many features to select. By default n/ln n.") -> Decorator:
    return option(METHOD, "--top D", text, type=int)


def replicates(text: str) -> Decorator:
    return names(DESIGN, "--replicates COL[,COL]", text)


TRANSFORMS = ("none", "log", "log1p", "logcpm", "lognorm", "proportion", "clr", "rank", "tmm")
samples = together(
    click.argument("matrix", type=click.Path(readable=False, allow_dash=True)),
    names(
        INPUT,
        "-s --samples SHEET",
        "A sample sheet, joined by id. Repeatable.",
        type=click.Path(readable=False),
    ),
)
reading = together(
    choice(
        READING,
        "--features-in",
        ("auto", "rows", "columns"),
        "Where the features are.",
        default="auto",
    ),
    option(
        INPUT,
        "--annotation FILE",
        "A table about the features, such as symbols or taxonomy, joined by id.",
        type=click.Path(readable=False),
    ),
    option(READING, "--feature-id COL", "The matrix's column of feature ids, if it is not found."),
    option(READING, "--id-column COL", "The sheet's ids. By default the column that matches best."),
    option(
        READING,
        "--layer NAME",
        "Which matrix in the file: a layer, raw, DS, a worksheet, a block of columns.",
    ),
    option(READING, "--long FEATURE,SAMPLE,VALUE", "Read a long table, by these three columns."),
    names(READING, "--na WORD[,WORD]", "More words that mean a missing value."),
    names(READING, "--not-missing WORD[,WORD]", "Words such as null that are levels, not missing."),
    option(
        READING, "--sep CHAR", "The separator, if it is not detected: a character, tab or space."
    ),
    option(READING, "--decimal CHAR", "The decimal mark, if it is not detected."),
    option(READING, "--encoding NAME", "The text encoding, if it is not detected."),
)
matrix = together(
    samples,
    names(
        INPUT,
        "-x --features NAMES",
        "Use only these features: names, globs, or @file, which may be a result.",
    ),
    names(INPUT, "--exclude NAMES", "Leave these features out."),
    option(INPUT, "--feature-type NAME", "Use one 10x feature type, such as 'Gene Expression'."),
    names(
        INPUT,
        "--where COL=V[,V]",
        "Keep these samples; != drops them, and >= and the like compare. Repeatable.",
    ),
    choice(
        INPUT,
        "--transform",
        TRANSFORMS,
        "Transform the features.",
        default="none",
    ),
    choice(
        INPUT, "--values", ("counts", "linear", "logs"), "What the values are, if not as guessed."
    ),
    names(INPUT, "--categorical NAMES", "Treat these columns or features as groups."),
    names(INPUT, "--continuous NAMES", "Treat these columns or features as numbers."),
    reading,
)
impute = choice(INPUT, "--impute", ("median",), "Fill in missing values, and keep their features.")

scale = option(
    METHOD,
    "--scale/--no-scale",
    "Give the features unit variance, or leave them as they are.",
    default=None,
)
bandwidth = together(
    option(
        METHOD,
        "--bandwidth SIGMA",
        "The kernel's width; for ech, by default the median distance.",
        type=float,
    ),
    scale,
)
alpha = option(
    METHOD, "--alpha A", "The distance kernel's exponent, up to 2. By default 1.", type=float
)
slices = option(METHOD, "--slices L", "Cut a continuous response into L groups.", type=int)

design = together(
    names(DESIGN, "--covariates COL[,COL]", "Adjust for these columns."),
    option(DESIGN, "--linear-covariates", "Fit a number among them by a line, not by a curve."),
    replicates("Count these as the evidence, not their rows: donors, subjects. Several nest."),
    names(DESIGN, "--strata COL", "Permute within these groups: pairs, batches."),
    names(DESIGN, "--units COL", "Permute these groups whole: subjects with one response each."),
)
inference = together(
    design,
    choice(
        DESIGN,
        "--null",
        NULL_CHOICES,
        "How to get p-values.",
        default="auto",
    ),
    option(
        DESIGN,
        "--permutations B",
        "How many. By default 999, or up to 9,999 in a screen.",
        type=int,
    ),
)

each = names(
    METHOD, "--each COL", "Repeat it all within each level of this column, such as a cell type."
)
fdr = option(
    METHOD, "--fdr Q", "Select at a q-value of at most Q.", default=0.05, show_default=True
)
reference = option(METHOD, "--reference LEVEL", "Set each other level against this one.")
contrasts = together(
    reference,
    names(
        METHOD, "--contrast TEXT", "A comparison of levels, such as 'A - (B + C)/2'. Repeatable."
    ),
    option(
        METHOD, "--interaction COL", "Test whether the effect differs between this column's levels."
    ),
    fdr,
)
set_sizes = together(
    option(METHOD, "--min-size N", "The fewest features in a set.", default=10, show_default=True),
    option(METHOD, "--max-size N", "The most.", default=500, show_default=True),
)
logged = choice(
    METHOD, "--logged", ("2", "e", "10", "no"), "The values' log base, for fold changes."
)
normalise = choice(
    METHOD, "--normalise", ("median", "quantile"), "Equalise the samples, if they are not counts."
)

output = file(OUTPUT, "-o --output FILE", "Write .tsv, .csv (also .gz), .parquet, .json or .xlsx.")
pictures = together(
    file(OUTPUT, "--plot FILE", "Draw the result as .png, .svg or .pdf."),
    file(OUTPUT, "--report FILE.html", "Write one page with plots, table and methods."),
)

seed = option(RUNNING, "--seed N", "For anything random.", type=int, default=0, show_default=True)
scheduler = option(
    RUNNING, "--scheduler ADDRESS", "Run on a Dask cluster: an address or a scheduler file."
)
threads = option(RUNNING, "--threads N", "By default, the CPUs that this job was given.", type=int)
resources = together(
    threads,
    option(RUNNING, "--max-memory SIZE", "Such as 4G. Work that cannot fit is refused."),
)
messages = together(
    option(RUNNING, "-q --quiet", "Show only warnings and errors."),
    option(RUNNING, "-v --verbose", "Also show every setting and timing."),
    option(RUNNING, "--debug", "Show a traceback on an error.", expose_value=False),
)
min_detected = option(
    INPUT,
    "--min-detected X",
    "Set aside features that are non-zero in fewer samples: a count, or a share below 1.",
    type=float,
)
match_depth = option(
    INPUT,
    "--match-depth",
    "Drop reads at random from the deeper levels, so that depth does not go with the response.",
)
outcome = together(
    option(
        INPUT,
        "--event COL[=VALUE]",
        "The response is a survival time, and this column says who had the event.",
    ),
    option(
        INPUT, "--time-if-censored COL", "The time of those without the event, where -y is empty."
    ),
    names(INPUT, "--order LEVELS", "The response's levels are ordered, thus: I,II,III,IV."),
)
analysis = together(
    outcome, min_detected, match_depth, impute, output, pictures, seed, resources, messages
)
