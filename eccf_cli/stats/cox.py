"""Cox's proportional hazards model, and the Kaplan–Meier estimate."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from eccf_cli.arrays import TINY, Bools, Floats, Ints
from eccf_cli.stats.fits import RESPONSE_PENALTY, penalised_newton

_MOST_STEPS = 40


@dataclass(frozen=True, eq=False)
class PartialLikelihood:
    """Cox's partial likelihood for these outcomes. Each stratum lists the samples of a risk set."""

    times: Floats
    events: Bools
    strata: list[Ints]
    ties: Literal["breslow", "efron"]

    def loss(
        self, columns: Floats, coefficients: Floats, present: Bools
    ) -> tuple[Floats, Floats, Floats]:
        """Return each fit's negative log likelihood, with its gradient and its Hessian.

        `columns` is fits × columns × samples, `coefficients` is fits × columns, and `present` is
        fits × samples.
        """
        log_hazards = (coefficients[:, None] @ columns)[:, 0]
        parts = []
        for rows in self.strata:
            rows = rows[np.argsort(self.times[rows], kind="stable")]
            stratum = columns[:, :, rows], log_hazards[:, rows], present[:, rows]
            parts.append(self._stratum_loss(rows, *stratum))
        losses, gradients, hessians = zip(*parts, strict=True)
        return np.sum(losses, axis=0), np.sum(gradients, axis=0), np.sum(hessians, axis=0)

    def _stratum_loss(
        self, rows: Ints, columns: Floats, log_hazards: Floats, present: Bools
    ) -> tuple[Floats, Floats, Floats]:
        """Return one stratum's part of `loss`, for samples in the order of their times."""
        times = self.times[rows]
        first_tied = np.searchsorted(times, times, "left")
        after_tied = np.searchsorted(times, times, "right")
        hazards = np.exp(log_hazards) * present
        died = 1.0 * self.events[rows] * (hazards > 0)

        def running_sums(values: Floats) -> Floats:
            return np.concatenate([np.zeros((*values.shape[:-1], 1)), values.cumsum(axis=-1)], -1)

        def sums_over_ties(values: Floats) -> Floats:
            sums = running_sums(values)
            return sums[..., after_tied] - sums[..., first_tied]

        weighted = np.concatenate([hazards[:, None], columns * hazards[:, None]], axis=1)
        at_risk = weighted[..., ::-1].cumsum(axis=-1)[..., ::-1][..., first_tied]
        # For Efron, the j-th of d tied events has lost j/d of each of them from its risk set.
        lost = np.zeros(died.shape)
        if self.ties == "efron":
            earlier = running_sums(died)
            lost = (earlier[:, :-1] - earlier[:, first_tied]) / np.maximum(sums_over_ties(died), 1)
            at_risk -= lost[:, None] * sums_over_ties(weighted * died[:, None])
        totals = np.maximum(at_risk[:, 0], TINY)
        jumps = died / totals  # Of the baseline cumulative hazard.
        means = at_risk[:, 1:] * jumps[:, None]
        cumulative = running_sums(jumps)[:, after_tied] - died * sums_over_ties(jumps * lost)
        expected_events = hazards * cumulative
        losses = (died * (np.log(totals) - log_hazards)).sum(axis=1)
        gradients = (means - columns * died[:, None]).sum(axis=2)
        hessians = (columns * expected_events[:, None]) @ columns.mT - means @ means.mT
        return losses, gradients, hessians


def relative_hazards(
    covariates: Floats, times: Floats, events: Bools, strata: list[Ints]
) -> Floats:
    """Return each sample's hazard under a ridge-penalised Cox fit on samples × covariates.

    Ties are Breslow's, which makes the martingale residuals add up to 0.
    """
    likelihood = PartialLikelihood(times, events, strata, "breslow")
    everyone = np.ones((1, times.size), bool)
    coefficients = penalised_newton(
        lambda _, b: likelihood.loss(covariates.T[None], b, everyone),
        start=np.zeros((1, covariates.shape[1])),
        penalties=np.full(covariates.shape[1], RESPONSE_PENALTY),
    )
    return np.exp(covariates @ coefficients[0])


def log_hazard_ratios(
    values: Floats, covariates: Floats, times: Floats, events: Bools, strata: list[Ints]
) -> tuple[Floats, Floats]:
    """Fit a Cox model for each of features × samples, and return its coefficient and its error.

    Each model has the feature and the samples × covariates. Ties are Efron's, as in R's `coxph`
    and in lifelines. Both results are NaN where the fit does not converge.
    """
    likelihood = PartialLikelihood(times, events, strata, "efron")
    present = ~np.isnan(values)
    shared = np.broadcast_to(covariates.T, (len(values), *covariates.T.shape))
    columns = np.concatenate([np.nan_to_num(values)[:, None], shared], axis=1)
    coefficients = np.zeros(columns.shape[:2])
    errors = np.full(len(values), np.nan)
    active = np.arange(len(values))
    for _ in range(_MOST_STEPS):
        _, gradient, hessian = likelihood.loss(
            columns[active], coefficients[active], present[active]
        )
        inverse = np.linalg.pinv(hessian, 1e-12, hermitian=True)
        steps = -(inverse @ gradient[:, :, None])[..., 0]
        sizes = np.abs(steps[:, None] @ columns[active]).max(axis=(1, 2))
        coefficients[active] += steps / np.maximum(1, sizes / 5)[:, None]
        # As a ratio runs off to infinity its information vanishes, and the steps leave it behind.
        is_known = ((inverse @ hessian)[:, 0, 0] > 1 - 1e-3) & (inverse[:, 0, 0] > 0)
        errors[active] = np.sqrt(np.where(is_known, inverse[:, 0, 0], np.nan))
        active = active[sizes > 1e-7]
        if not active.size:
            break
    errors[active] = np.nan  # The hazard ratio is infinite.
    return np.where(np.isnan(errors), np.nan, coefficients[:, 0]), errors


def kaplan_meier(times: Floats, events: Bools) -> tuple[Floats, Floats]:
    """Return the steps of the survival curve, from time 0 to the last time."""
    distinct, deaths = np.unique(times[events], return_counts=True)
    at_risk = times.size - np.searchsorted(np.sort(times), distinct)
    surviving = np.cumprod(np.append(1.0, 1 - deaths / at_risk))
    return np.array([0, *distinct, times.max()]), np.append(surviving, surviving[-1])
