"""The sentences that findings and methods paragraphs share."""

from collections.abc import Iterator, Sequence

import numpy as np

from eccf_cli.plots.style import chance
from eccf_cli.settings import Settings
from eccf_cli.stats.measures import MEASURES
from eccf_cli.stats.nulls import NULLS

_TRANSFORMS = {
    "log": "natural logarithms",
    "log1p": "log(1 + x)",
    "logcpm": "log₂(1 + counts per million)",
    "tmm": "log₂(1 + counts per million), on totals scaled by TMM (Robinson and Oshlack 2010)",
    "lognorm": "ln(1 + counts per 10,000)",
    "proportion": "their shares of each sample's total",
    "clr": "centred log-ratios",
    "rank": "their ranks",
}


def response(settings: Settings) -> str:
    return ", ".join(settings["response"])


def p_value(value: float) -> str:
    return "" if np.isnan(value) else f" ({chance('p', value)})"


def how_many(count: int, singular: str, plural: str) -> str:
    """Return a count with its verb: none depends, one depends, 2 depend."""
    return f"{('none', 'one')[count]} {singular}" if count < 2 else f"{count:,} {plural}"


def led_by(names: Sequence[str], count: int) -> str:
    """Return the end of a sentence: the first few of `count` features."""
    listed = " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
    return f"{', led by' if count > len(names) else ':'} {listed}" if names else ""


FALSE_DISCOVERY_RATE = (
    "P-values were adjusted for the false discovery rate (Benjamini and Hochberg 1995)."
)


def preparation(settings: Settings) -> Iterator[str]:
    if "proportions" in settings:
        yield f"The features were the shares of the levels of {settings['proportions']}."
    if settings.get("feature_type"):
        yield f"Only features of the type {settings['feature_type']} were used."
    if settings.get("match_depth"):
        yield (
            "Counts were thinned binomially so that sequencing depth did not go with the response, "
            f"which kept {settings['reads_kept']:.0%} of the reads."
        )
    if least := settings.get("min_detected"):
        count = f"{least:.4g}" if least >= 1 else f"{100 * least:.4g}% of the"
        yield f"Features detected in fewer than {count} samples were set aside."
    if settings["transform"] in _TRANSFORMS:
        yield f"Values were replaced by {_TRANSFORMS[settings['transform']]}."
    if settings.get("tied_zeros"):
        yield "All zeros were given one value, the lowest that any of them had."
    if settings.get("missing") == "include":
        yield "A missing value counted as a value of its own."
    if settings.get("pool"):
        yield f"Levels were pooled ({'; '.join(settings['pool'])})."
    types = [column["type"] for column in settings.get("response", {}).values()]
    if settings.get("slices") and ("continuous" in types or not types):
        yield f"The response was cut into {settings['slices']} slices."
    if order := settings.get("order"):
        yield f"The response's levels were taken as ordered ({' < '.join(order)})."
    if event := settings.get("event"):
        yield (
            f"The response was a censored time, with {event['events']:,} events ({event['column']} "
            f"= {', '.join(event['values'])}), and entered through its martingale increments "
            "(compare Fernández et al. 2023)."
        )


def normalisation(settings: Settings) -> Iterator[str]:
    """Give the sentence on `--normalise`, if it was used."""
    if method := settings.get("normalise"):
        target = (
            "median ratio (Anders and Huber 2010)"
            if method == "median"
            else "distribution (Bolstad et al. 2003)"
        )
        yield f"The samples' log values were normalised to one {target}."


def measure(settings: Settings) -> str:
    names = settings["measure"]
    kernels = settings["kernel"]
    pairs = [(names, str(kernels))] if isinstance(names, str) else zip(names, kernels, strict=True)
    phrases = []
    for name, kernel in pairs:
        if kernel == "adaptive":
            kernel = "Gaussian, distance and rank kernels"
        elif kernel in ("distance", "linear"):
            kernel = f"{kernel} kernel"
        else:
            given = settings.get("bandwidth")
            width = f" of bandwidth {given:g}" if isinstance(given, int | float) else ""
            width = " at the reference's median bandwidth" if given == "reference" else width
            width = width or (" at the median bandwidth" if name == "ech" else "")
            kernel = (
                f"{'inverse multiquadric' if kernel == 'imq' else kernel.title()} kernel{width}"
            )
        phrases.append(MEASURES[name].title + ("" if name == "dcor" else f" with the {kernel}"))
    return " and by ".join(phrases)


def design(settings: Settings, levels: str | None = None) -> Iterator[str]:
    """Give the sentences on the design. A method with its own way of comparing gives `levels`."""
    if settings.get("replicates"):
        layout = "between" if settings.get("replicate_layout") == "between" else "within"
        layouts = settings.get("layouts") or {layout: 1}
        levels = levels or f"Comparisons were made {each(layouts, '{} replicates')}."
        yield f"Each {settings['replicates']} counted as one replicate. {levels}"
    if settings.get("covariates"):
        names = ", ".join(settings["covariates"])
        form = "a line" if settings.get("linear_covariates") else "a curve"
        if settings.get("replicates") or not settings.get("models_response"):
            yield f"The model was adjusted for {names}; any continuous one entered as {form}."
        else:
            yield (
                f"The response was modelled on {names} (any continuous one as {form}), and its "
                "residuals were tested, with each sample weighted by their variance."
            )
    if settings.get("strata"):
        yield f"Permutations stayed within each {settings['strata']}."
    if settings.get("units"):
        yield f"Each {settings['units']} was permuted as a whole."


def p_values(settings: Settings, stops_early: bool = False) -> Iterator[str]:
    if settings["null"] == "none":
        return
    nulls = settings.get("nulls") or {settings.get("null_in_full") or settings["null"]: 1}
    draws = settings.get("permutations") or 0
    sources = {NULLS[name].citation(draws, stops_early): count for name, count in nulls.items()}
    yield f"P-values came {each(sources, 'from {}')}."
    if settings.get("joins_linear"):
        yield "That p-value was joined with the linear kernel's, which tests the means."
    if settings.get("share_variance"):
        yield "For the means, residual variances were shared across features (Smyth 2004)."
    if "adaptive" in settings["kernel"] or settings.get("joins_linear"):
        rules = (
            "smallest p-value"
            if name in ("exact", "permutation")
            else "Cauchy combination (Liu and Xie 2020)"
            for name in nulls
        )
        yield f"The kernels were combined by their {' or their '.join(dict.fromkeys(rules))}."


def each(counts: dict[str, int], template: str = "{}") -> str:
    """Join phrases, with the number of comparisons that each is true of if they differ."""
    if len(counts) == 1:
        return template.format(*counts)
    return "; and ".join(
        f"in {count:,} of the {sum(counts.values()):,} comparisons, {template.format(phrase)}"
        for phrase, count in counts.items()
    )
