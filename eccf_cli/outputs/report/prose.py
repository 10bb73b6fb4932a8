"""A methods paragraph that fits the settings of a run, with the works that it cites."""

from collections.abc import Iterator
from typing import Any

from eccf_cli.stats.measures import MEASURES
from eccf_cli.stats.nulls import NULLS

REFERENCES = {
    "Anderson 2006": "Distance-based tests for homogeneity of multivariate dispersions.",
    "Benjamini and Hochberg 1995": "Controlling the false discovery rate.",
    "Besag and Clifford 1991": "Sequential Monte Carlo p-values.",
    "Fang et al. 2022": "Variable screening via conditional martingale difference divergence.",
    "Freedman and Lane 1983": "A nonstochastic interpretation of reported significance levels.",
    "Gretton et al. 2005": "Measuring statistical dependence with Hilbert-Schmidt norms.",
    "Kazi-Aoual et al. 1995": "Refined approximations to permutation tests for "
    "multivariate inference.",
    "Ke and Yin 2020": "Expected conditional characteristic function-based measures for testing "
    "independence. Journal of the American Statistical Association 115, 985–996.",
    "Ke 2019": "A new independence measure and its applications in high dimensional data analysis. "
    "Dissertation, University of Kentucky.",
    "Liu and Xie 2020": "Cauchy combination test.",
    "Sheng and Yuan 2023": "Dimension reduction with expectation of conditional "
    "difference measure. "
    "Statistical Theory and Related Fields 7, 188–201.",
    "Székely and Bakirov 2003": "Extremal probabilities for Gaussian quadratic forms.",
    "Székely, Rizzo and Bakirov 2007": "Measuring and testing dependence by correlation "
    "of distances.",
    "Yang, Yin and Zhang 2019": "Sufficient variable selection using independence measures for "
    "continuous response. Journal of Multivariate Analysis.",
}

_TRANSFORMS = {
    "log": "natural logarithms",
    "log1p": "log(1 + x)",
    "logcpm": "log₂(1 + counts per million)",
    "lognorm": "ln(1 + counts per 10,000)",
    "proportion": "their shares of each sample's total",
    "clr": "centred log-ratios",
    "rank": "their ranks",
}
Settings = dict[str, Any]


def methods_paragraph(command: str, record: dict[str, Any]) -> tuple[str, list[str]]:
    settings = record["settings"]
    version = record["versions"]["eccf"]
    sentences = [f"{settings['samples']:,} samples were analysed with eccf {version}."]
    if settings["transform"] in _TRANSFORMS:
        sentences.append(f"Values were replaced by {_TRANSFORMS[settings['transform']]}.")
    if settings.get("slices"):
        sentences.append(f"A continuous response was cut into {settings['slices']} slices.")
    response = ", ".join(settings["response"])
    sentences += _ANALYSES[command](settings, response)
    sentences += _design(settings)
    sentences += _p_values(settings, is_screen=command in ("screen", "merge"))
    if "cv" in record:
        cv = record["cv"]
        sentences.append(
            f"With the screen and the fit repeated in {cv['folds']} folds, nearest "
            "neighbours had a "
            f"held-out {cv['metric']} of {cv['score']:.3f}, against {cv['baseline']:.3f} "
            "at baseline."
        )
    text = " ".join(sentences)
    return text, [f"{key}. {title}" for key, title in REFERENCES.items() if key in text]


def _measure(settings: Settings) -> str:
    names, kernels = settings["measure"], settings["kernel"]
    pairs = zip(names, kernels, strict=True) if isinstance(names, list) else [(names, kernels)]
    phrases = []
    for name, kernel in pairs:
        if kernel == "adaptive":
            kernel = "Gaussian, distance and rank kernels"
        elif kernel in ("distance", "linear"):
            kernel = f"{kernel} kernel"
        else:
            width = f" of bandwidth {settings['bandwidth']:g}" if settings.get("bandwidth") else ""
            width = width or (" at the median bandwidth" if name == "ech" else "")
            kernel = (
                f"{'inverse multiquadric' if kernel == 'imq' else kernel.title()} kernel{width}"
            )
        phrases.append(MEASURES[name].title + ("" if name == "dcor" else f" with the {kernel}"))
    return " and by ".join(phrases)


def _screen(settings: Settings, response: str) -> Iterator[str]:
    subject = "Each gene set, taken jointly," if settings.get("sets") else "Each feature"
    against = (
        f"each level of {response} against the rest" if settings.get("one_vs_rest") else response
    )
    yield f"{subject} was scored for dependence on {against} by {_measure(settings)}."


def _test(settings: Settings, response: str) -> Iterator[str]:
    given = f", given {', '.join(settings['given'])}," if settings["given"] else ""
    yield f"Independence of the features and {response}{given} was tested by {_measure(settings)}."
    if settings["weight"] == "density":
        estimator = ", in its unbiased form" if settings["unbiased"] else ""
        yield f"The criterion was weighted by the response's density{estimator}."
    if settings["symmetric"]:
        yield "Its two directions were added."


def _kanova(settings: Settings, response: str) -> Iterator[str]:
    distances = "the given" if settings["metric"] == "given" else settings["metric"]
    yield (
        f"A kernel ANOVA of {distances} distances on {' + '.join(settings['terms'])} used "
        f"{_measure(settings)}."
    )
    if settings["residuals"]:
        yield "Each level's mean was removed first."
    if settings["dispersion"]:
        yield "It compared the samples' distances to their groups' centroids (Anderson 2006)."
    if len(settings["terms"]) > 1:
        yield f"Sums of squares were {'marginal' if settings['by'] == 'margin' else 'sequential'}."
        if settings["null"] in ("permutation", "exact") and not settings["units"]:
            yield "Residuals of the reduced model were permuted (Freedman and Lane 1983)."
    if settings["pairwise"]:
        yield "Tests of pairs of levels were adjusted for the FDR (Benjamini and Hochberg 1995)."


def _svs(settings: Settings, response: str) -> Iterator[str]:
    yield (
        f"Sufficient variable selection (Yang, Yin and Zhang 2019; Ke 2019) for {response}, by "
        f"{_measure(settings)}, kept {settings['top'] - settings['stage_two']} features by their "
        f"marginal score and {settings['stage_two']} more by the {settings['path']} path."
    )


def _cmc(settings: Settings, response: str) -> Iterator[str]:
    target = f"{settings['quantile']:g} quantile" if settings["quantile"] else "mean"
    yield (
        f"Features were screened for an effect on the {target} of {response}, given "
        f"{', '.join(settings['given'])}, by {_measure(settings)}; {settings['top']} were kept."
    )


def _sdr(settings: Settings, response: str) -> Iterator[str]:
    if settings["screened"]:
        yield f"The top {settings['top']} features were chosen by {MEASURES['ech'].title}."
    method = "the expected conditional difference (Sheng and Yuan 2023)"
    method = method if settings["kernel"] == "distance" else "the Gaussian criterion (Ke 2019)"
    yield f"{settings['dim']} direction(s) were fitted to {response} by maximising {method}."
    if settings["dim_estimated"]:
        yield "Their number was estimated from directions fitted to nearest neighbours."


_ANALYSES = {
    "screen": _screen,
    "merge": _screen,
    "test": _test,
    "kanova": _kanova,
    "svs": _svs,
    "cmc-screen": _cmc,
    "sdr": _sdr,
}


def _design(settings: Settings) -> Iterator[str]:
    if settings.get("covariates"):
        yield f"The effect of {', '.join(settings['covariates'])} was removed from the kernel."
    if settings.get("strata"):
        yield f"Permutations stayed within each {settings['strata']}."
    if settings.get("units"):
        yield f"Each {settings['units']} was permuted as a whole."


def _p_values(settings: Settings, is_screen: bool) -> Iterator[str]:
    null, count = settings.get("null", "none"), settings.get("permutations") or 0
    if null == "none":
        return
    source = NULLS[settings.get("null_in_full") or null].source(count, is_screen)
    yield f"P-values came from {source}."
    if "adaptive" in settings["kernel"]:
        rule = "Cauchy combination (Liu and Xie 2020)" if null == "moments" else "smallest p-value"
        yield f"The kernels were combined by their {rule}."
    if is_screen:
        yield "They were adjusted for the false discovery rate (Benjamini and Hochberg 1995)."
