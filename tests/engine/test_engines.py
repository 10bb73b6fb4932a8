"""Every engine against the literal formula, on features that are awkward for it."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import sparse

from eccf_cli.data.variables import Variable
from eccf_cli.engine.basics import batch as batches
from eccf_cli.engine.basics.lowrank import T3
from eccf_cli.engine.basics.median import median_bandwidths
from eccf_cli.engine.matrices import Shuffled
from eccf_cli.engine.repeated import Repeated
from eccf_cli.engine.single import spectral
from eccf_cli.engine.single.adjusted import Adjustment
from eccf_cli.engine.single.binned import BinnedFactor
from eccf_cli.engine.weights import Dense, Diagonal, Distances, Factor, Groups
from eccf_cli.runtime.limits import cgroup_cpus
from eccf_cli.runtime.resources import Resources, parse_size
from eccf_cli.stats.by_feature import adjusted_groups
from eccf_cli.stats.covariates import CovariateBasis
from eccf_cli.stats.design import extend_basis
from eccf_cli.stats.kernels import Kernel
from eccf_cli.stats.measures.ech import Ech
from eccf_cli.stats.measures.hsic import Hsic
from tests import literal

POWERS = np.array([1, 2, 3, 2, 3, 3, 3, 3])


def awkward(rng, n):
    normal = rng.normal(size=n)
    return np.array(
        [
            normal,
            np.round(2 * normal),
            1e9 + np.round(normal, 3),
            np.where(np.arange(n) == 0, 1e6, normal),
            np.where(np.arange(n) % 5 == 0, rng.lognormal(size=n), 0),
            np.where(np.arange(n) % 3 == 0, rng.normal(size=n), 0),
            rng.standard_cauchy(n),
            np.exp(4 * normal),
            np.arange(n) % 2,
            np.where(np.arange(n) % 4 == 0, 1e4, 0) + normal,
        ]
    )


def forms_of_weights(rng, n):
    columns = rng.normal(size=(n, 3))
    columns -= columns.mean(axis=0)
    return [
        Groups.of(np.arange(n) % 3),
        Factor(columns, np.array([1.0, -1.0, 1.0])),
        Distances.of(np.round(rng.normal(size=n), 1)),
        Dense(literal.centred(literal.kernel(columns))),
        Diagonal(rng.random(n)),
    ]


@pytest.mark.parametrize("n", [9, 60, 450])
@pytest.mark.parametrize(
    ("name", "alpha"), [*((name, 1.0) for name in literal.KERNELS), ("distance", 0.5)]
)
def test_inner_products_and_terms(rng, n, name, alpha):
    values = awkward(rng, n)
    matrices = Kernel(name, alpha=alpha).on_features(batches.from_dense(values), n)
    kernels = [literal.centred(literal.kernel(x, name, alpha=alpha)) for x in values]
    for weights in forms_of_weights(rng, n):
        w = weights.tile()
        found = matrices.inner(weights) * matrices.unit
        for own, k in zip(found, kernels, strict=True):
            size = np.linalg.norm(k) * np.linalg.norm(w)
            assert own == pytest.approx(np.vdot(k, w), abs=1e-9 * size)
    found = matrices.terms(3) * matrices.unit[:, None] ** POWERS
    for own, k in zip(found, kernels, strict=True):
        expected = literal.terms(k)
        assert own[:T3] == pytest.approx(expected[:T3], rel=1e-8)
        assert own[T3:] == pytest.approx(
            expected[T3:], rel=0.01 if alpha == 1 else 0.02, abs=1e-9 * expected[T3]
        )


@pytest.mark.parametrize("measure", [Ech(), Hsic()])
def test_a_smoother_in_bins_gives_the_same_product(rng, measure):
    y = rng.lognormal(sigma=0.6, size=1500)
    values = np.vstack([awkward(rng, y.size)[:6], y, np.sin(20 * y)])
    plain = measure.weights([Variable("y", y)])
    binned = Factor(plain.columns, plain.signs, BinnedFactor.in_bins(plain.columns, plain.signs, y))
    matrices = Kernel().on_features(batches.from_dense(values), y.size)
    kernels = [literal.centred(literal.kernel(x)) for x in values]
    w = (
        literal.hsic_kernel(y)
        if measure.name == "hsic"
        else literal.smoother_weights(literal.smoother(y))
    )
    assert binned.binned is not None
    assert matrices.inner(binned) == pytest.approx([np.vdot(k, w) for k in kernels], rel=1e-8)
    assert matrices.terms(0)[:, 0] == pytest.approx([np.trace(k) for k in kernels], rel=1e-9)


def test_the_default_kernel_takes_the_spectral_way_despite_an_outlier(rng):
    values = awkward(rng, 2000)[[0, 3]]
    batch = batches.from_dense(values)
    assert spectral.frequency_counts(batch, median_bandwidths(batch)).max() <= 36


def test_weights_agree_with_their_own_matrices(rng):
    basis, order = extend_basis(None, rng.normal(size=(30, 2))), rng.permutation(30)
    remover = np.eye(30) - basis @ basis.T
    for weights in forms_of_weights(rng, 30):
        w = weights.tile()
        assert w.sum(axis=1) == pytest.approx(np.zeros(30), abs=1e-10)
        assert weights.terms[0] == pytest.approx(literal.terms(w))
        assert weights.take(order).tile() == pytest.approx(w[order][:, order])
        assert weights.project(basis).tile() == pytest.approx(remover @ w @ remover, abs=1e-10)


@pytest.mark.parametrize("n", [20, 450])
@pytest.mark.parametrize("name", ["gaussian", "distance", "cauchy"])
def test_many_permutations_at_once(rng, n, name):
    x, orders = rng.normal(size=(n, 3)), np.array([rng.permutation(n) for _ in range(4)])
    one = Kernel(name).on_features(batches.from_dense(x.T[:1]), n)
    several = Kernel(name).on_coordinates(x, Resources(2))
    for matrix, k in ((one, literal.kernel(x[:, 0], name)), (several, literal.kernel(x, name))):
        for weights in forms_of_weights(rng, n):
            expected = [np.vdot(k, weights.tile()[order][:, order]) for order in orders]
            found = matrix.inner_each(Shuffled(weights, orders))[0] * matrix.unit
            assert found == pytest.approx(expected, rel=1e-7, abs=1e-8)


def test_bands_that_are_not_kept_give_the_same_matrix(rng):
    x = np.round(rng.normal(size=(300, 2)))
    matrix = Kernel().on_coordinates(x, Resources(max_memory=1000))
    expected = literal.centred(literal.kernel(x))
    assert matrix.bandwidth**2 == pytest.approx(literal.median_variance(literal.squares(x)))
    assert matrix.terms(2)[0, :4] == pytest.approx(literal.terms(expected)[:4])


numbers = st.one_of(
    st.just(0.0),
    st.integers(-3, 3).map(float),
    st.floats(-1e6, 1e6).map(lambda x: round(x, 6)),
    st.floats(-20, 20).map(np.exp),
)


@given(st.lists(numbers, min_size=2, max_size=80))
def test_median_bandwidth(values):
    assume(len(set(values)) > 1)
    found = median_bandwidths(batches.from_dense(np.array([values])))[0]
    assert found**2 == pytest.approx(
        literal.median_variance(literal.squares(values)), rel=1e-12, abs=0
    )


@given(st.lists(numbers, min_size=6, max_size=80), st.sampled_from(literal.KERNELS))
def test_sparse_and_dense_features_score_as_the_formula(values, name):
    values = np.array([[0.0, *values]])
    assume(np.ptp(values) > 0)
    n = values.size
    groups = Groups.of(np.arange(n) % 3)
    expected = literal.rho(literal.kernel(values[0], name), groups.tile())
    for batch in (batches.from_dense(values), batches.from_sparse(sparse.csr_matrix(values))):
        matrix = Kernel(name).on_features(batch, n)
        assert matrix.inner(groups) * n / matrix.terms(1)[:, 0] == pytest.approx(expected, abs=1e-9)


def test_the_tightest_cgroup_quota_counts(tmp_path):
    (tmp_path / "job" / "step").mkdir(parents=True)
    (tmp_path / "job" / "cpu.max").write_text("250000 100000\n")
    (tmp_path / "job" / "step" / "cpu.max").write_text("max 100000\n")
    (tmp_path / "membership").write_text("0::/job/step\n")
    assert cgroup_cpus(tmp_path, tmp_path / "membership") == 3


def test_sizes():
    assert [parse_size(text) for text in ("500M", "1.5 gb", "2GiB")] == [5e8, 1.5e9, 2**31]


@pytest.mark.parametrize("n", [9, 60, 450])
@pytest.mark.parametrize("name", literal.KERNELS)
def test_a_repeated_feature_gives_what_it_gives_alone(rng, n, name):
    values, rows = awkward(rng, n), np.array([0, 0, 4, 0, 1, 4, 1])
    repeated = Repeated(Kernel(name).on_features(batches.from_dense(values), n), rows)
    apart = Kernel(name).on_features(batches.from_dense(values[rows]), n)
    basis = np.linalg.qr(np.c_[np.ones(n), rng.normal(size=n)])[0].T[None].copy()
    adjustment = Adjustment(np.ones((1, n)), basis, np.ones((1, n)), np.arange(n), np.arange(n))
    columns = rng.normal(size=(n, 2))
    for result in (
        lambda k: k.terms(3),
        lambda k: k.terms(3, adjustment),
        lambda k: k.times(columns),
        lambda k: k.diagonals(),
    ):
        assert result(repeated) == pytest.approx(result(apart))


@pytest.mark.parametrize("n", [30, 1000])
@pytest.mark.parametrize("name", ["gaussian", "distance"])
def test_the_statistic_and_the_adjusted_trace_in_one_pass(rng, n, name):
    values, z = awkward(rng, n), rng.normal(size=(n, 2))
    covariates = CovariateBasis.of(extend_basis(None, z))
    adjusted = adjusted_groups(1 * (rng.normal(size=(1, n)) + z[:, 0] > 0.5), covariates)
    matrices = Kernel(name).on_features(batches.from_dense(values), n)
    inner, terms = matrices.inner_and_trace(adjusted.factor, adjusted.adjustment)
    roots, basis = adjusted.adjustment.roots[0], adjusted.adjustment.basis[0]
    projection = (np.eye(n) - basis.T @ basis) * roots
    for row, x in enumerate(values):
        k = literal.centred(literal.kernel(x, name)) / matrices.unit[row]
        assert inner[row] == pytest.approx((k * adjusted.factor.tile()).sum(), rel=1e-6)
        assert terms[row, 0] == pytest.approx(np.trace(projection @ k @ projection.T), rel=1e-5)
