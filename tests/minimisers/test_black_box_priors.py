"""`Regularizer` and `Denoiser`, against SciPy, dense solves and finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import blur, difference, error, finite_difference, minimum, tikhonov

import jaxpgkb as pg
from experiments import priors

A, b, M = blur()
D = difference(32)
SMOOTHER = 0.5 * np.eye(32) + 0.3 * np.eye(32, k=1) + 0.15 * np.eye(32, k=-1)


def fixed(lam, **options):
    return pg.Tikhonov(pg.Fixed(lam), **options)


def huber(x, bias=0.02):
    return jnp.sum(jnp.sqrt(jnp.abs(jnp.diff(x) + bias) ** 2 + 0.05**2))


def linear(matrix):
    return jax.tree_util.Partial(jnp.matmul, matrix)


def test_a_regularizer_with_a_bias_and_its_gradient_in_what_it_closes_over():
    def solve(t):
        return pg.solve(A, b + t[1] * np.cos(np.arange(32)), pg.Regularizer(lambda x: huber(x, t[0])), fixed(0.01))

    def exact(t):
        data = b + t[1] * np.cos(np.arange(32))
        return minimum(lambda x: jnp.sum((A @ x - data) ** 2) + 0.01 * huber(x, t[0]), b)

    t = np.array([0.02, 0])
    sol, x = solve(t), exact(t)
    assert sol.engine == "lbfgs" and error(sol.x, x) < 1e-4
    assert_allclose(sol.criterion, np.sum((A @ x - b) ** 2) + 0.01 * huber(x), 1e-6)
    assert error(jax.grad(lambda t: solve(t).x[3])(t), finite_difference(lambda t: exact(t)[3], t)) < 2e-3


def test_a_denoiser_whose_jacobian_is_not_symmetric():
    def exact(t):
        return np.linalg.solve(A.T @ A + 0.1 * (np.eye(32) - SMOOTHER - t[0] * np.eye(32, k=2)), A.T @ b)

    def solve(t):
        return pg.solve(A, b, pg.Denoiser(linear(SMOOTHER + t[0] * np.eye(32, k=2))), fixed(0.1))

    sol, expected = solve(np.zeros(1)), finite_difference(lambda t: exact(t)[3], np.zeros(1))
    assert sol.engine == "anderson" and error(sol.x, exact([0])) < 1e-4
    for derivative in (jax.jacrev, jax.jacfwd):
        assert error(derivative(lambda t: solve(t).x[3])(np.zeros(1)), expected) < 2e-3


@pytest.mark.parametrize("name", ["Student's t", "input-convex network", "small CNN"])
def test_lambda_is_chosen_well(name):
    (choice,) = priors.choices((name, "deblurring"), {"moon": 0.5})
    assert choice.status == "success" and choice.over_the_best < 1.15


def test_the_work_the_memory_and_scipy():
    _, status, evaluations, vectors, *distances = priors.work("smoothed total variation")
    assert status == "success" and evaluations <= 300 and vectors <= 60 and max(distances) < 3e-3


@pytest.mark.parametrize(("name", "rule"), [("ridge network", "Fixed"), ("ridge network", "GCV"), ("small CNN", "GCV")])
def test_gradients_at_the_defaults(name, rule):
    assert max(priors.gradients((name, rule))[2:5]) < {"Fixed": 0.02, "GCV": 0.1}[rule]


def test_no_default_depends_on_the_units():
    def solve(of_r, of_b, constant):
        R = pg.Regularizer(lambda x: of_r * (huber(x / of_b) + constant))
        sol = pg.solve(np.float32(A), np.float32(of_b * b), R)
        return sol.x / of_b, sol.lam * of_r / of_b**2

    x, lam = solve(*jnp.float32([1, 1, 0]))
    for units in jnp.float32([[1e8, 1, 0], [1e-9, 1e4, 0], [1, 1e-6, -1e3]]):
        found = solve(*units)
        assert error(found[0], x) < 1e-3 and abs(found[1] / lam - 1) < 0.03


@pytest.mark.parametrize("kind", ["regularizer", "denoiser"])
def test_weights_bounds_a_prior_mean_and_a_stack(kind):
    prior = pg.Regularizer(lambda x: x @ M @ x) if kind == "regularizer" else pg.Denoiser(lambda x: x - M @ x / 4) * 4
    options = {"weights": np.arange(32) % 5 / 2, "bounds": (0.2, 0.9), "prior_mean": np.linspace(0, 1, 32) ** 2}
    data = np.stack([b, 0.8 * b])
    found, expected = (pg.solve(A, data, penalty, fixed(0.3), **options) for penalty in (prior, M))
    assert found.engine != expected.engine and error(found.x, expected.x) < 1e-4 and np.any(found.x == 0.9)


@pytest.mark.parametrize("noise", [pg.Poisson(0.01), pg.Outliers()], ids=["counts", "outliers"])
def test_noise_models_covariates_and_the_discrepancy_principle(noise):
    options, solver = {"noise": noise, "covariates": np.cos(np.arange(32))}, fixed(3.0)
    solver = pg.Tikhonov(pg.Discrepancy(0.06)) if isinstance(noise, pg.Outliers) else solver
    found, expected = (pg.solve(A, b, R, solver, **options) for R in (pg.Regularizer(lambda x: x @ M @ x), M))
    assert error(found.x, expected.x) < 2e-3


def test_complex_unknowns():
    phases = np.exp(1j * np.arange(32))
    B, data, H = phases[:, None] * A, phases * b * np.exp(0.1j * np.arange(32)), (D * phases).conj().T @ (D * phases)
    for prior in pg.Regularizer(lambda x: jnp.vdot(x, H @ x).real), 4 * pg.Denoiser(lambda x: x - H @ x / 4):
        assert error(pg.solve(B, data, prior, fixed(0.1)).x, tikhonov(B, data, H, 0.1)) < 1e-4
    real = pg.solve(B, data, pg.Regularizer(lambda x: jnp.sum(jnp.maximum(x, -9) ** 2)), fixed(0.1), real=True)
    assert error(real.x, tikhonov(A, (data / phases).real, np.eye(32), 0.1)) < 1e-4


def test_a_non_linear_model():
    def model(x):
        return A @ jnp.exp(x)

    sol = pg.solve(pg.NonLinear(model, 32), b + 1, pg.Regularizer(huber), fixed(0.01))
    assert error(sol.x, minimum(lambda x: jnp.sum((model(x) - b - 1) ** 2) + 0.01 * huber(x), 0 * b)) < 1e-3


def nnx_module():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # flax can lag behind the newest JAX

    class Network(nnx.Module):
        def __init__(self):
            self.layer = nnx.Linear(32, 40, rngs=nnx.Rngs(0))

        def __call__(self, x):
            return jnp.sum(jax.nn.softplus(self.layer(x)) ** 2)

    return Network()


def linen_module():
    linen = pytest.importorskip("flax.linen", exc_type=ImportError)

    class Network(linen.Module):
        @linen.compact
        def __call__(self, x):
            return jnp.sum(jax.nn.softplus(linen.Dense(40)(x)) ** 2)

    return Network().bind(Network().init(jax.random.key(0), b))


@pytest.mark.parametrize("library", ["equinox", "nnx", "linen"])
def test_modules(library):
    network = {
        "equinox": lambda: eqx.nn.MLP(32, 1, 8, 1, jnp.tanh, jnp.square, key=jax.random.key(0)),
        "nnx": nnx_module,
        "linen": linen_module,
    }[library]()
    prior = pg.Regularizer(network)
    x = pg.solve(np.eye(32), b, prior, fixed(0.3)).x
    assert_allclose(prior.value(x), network(x).sum())
    assert error(x, minimum(lambda x: jnp.sum((x - b) ** 2) + 0.3 * jnp.sum(network(x)), b)) < 1e-4
    if library != "linen":
        gradient = eqx.filter_grad(lambda net: pg.solve(np.eye(32), b, pg.Regularizer(net), fixed(0.3)).x[0])(network)
        assert all(np.all(np.isfinite(leaf)) and np.any(leaf) for leaf in jax.tree.leaves(gradient))


def test_priors_that_have_no_answer():
    def status(prior):
        return pg.solve(A, b, prior, throw=False).status

    def quadratic(factor, constant):
        return pg.Regularizer(jax.tree_util.Partial(lambda c, x: c[0] * x @ x + c[1], jnp.array([factor, constant])))

    assert status(quadratic(-1.0, 0)) == status(pg.Denoiser(linear(2 * np.eye(32)))) == "diverged"
    assert "unbounded below" in status(quadratic(-1.0, 0)).message
    for prior in quadratic(np.nan, 0), quadratic(1, np.inf), pg.Denoiser(linear(np.full((32, 32), np.nan))):
        assert status(prior) == "nonfinite_m"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pg.solve(A, b, pg.Regularizer(jnp.square)), "one real scalar"),
        (lambda: pg.solve(A, b, pg.Regularizer(lambda x: 1j * x.sum())), "one real scalar"),
        (lambda: pg.solve(A, b, pg.Regularizer(lambda x: (x > 0).sum())), "one real scalar"),
        (lambda: pg.solve(A, b, pg.Regularizer(lambda x: (x.sum(), 1))), "one real scalar"),
        (lambda: pg.solve(A, b, pg.Regularizer(np.linalg.norm)), "jax.numpy"),
        (lambda: pg.solve(A, b, pg.Regularizer(linear(np.ones(3)))), r"has shape \(32,\)"),
        (lambda: pg.solve(A, b, pg.Denoiser(jnp.sum)), "use Regularizer"),
        (lambda: pg.solve(A, b, pg.Denoiser(lambda x: 1j * x)), "a cleaner x"),
        (lambda: pg.Regularizer(M), "takes a function"),
        (lambda: pg.solve(A, b, huber), r"Regularizer\(fn\)"),
        (lambda: pg.solve(A, b, pg.Regularizer(huber), pg.Tikhonov(pg.Evidence())), "Evidence .* Regularizer"),
        (lambda: pg.solve(A, b, pg.Regularizer(huber), pg.SPR()), "SPR .* Regularizer"),
        (lambda: pg.posterior(A, b, M + pg.Denoiser(jnp.tanh)), "Denoiser"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_error_bars_need_convexity():
    post = pg.posterior(A, b, pg.Regularizer(huber), fixed(0.01), noise_std=0.01)
    covariance = np.linalg.inv(A.T @ A + 0.01 * jax.hessian(huber)(post.solution.x) / 2)
    assert error(post.std, 0.01 * np.sqrt(np.diag(covariance))) < 1e-3
    assert error(post.sample(jax.random.key(0), 2000).std(0), post.std) < 0.05
    concave = pg.Regularizer(lambda x: jnp.sum(jnp.cos(x)))
    assert pg.posterior(np.eye(32), b, concave, fixed(0.1), throw=False).status == "indefinite_m"


def test_error_bars_with_no_factorisation():
    blurring, data, _ = priors.draw("deblurring", "coins", side=36)
    post = pg.posterior(blurring, data, pg.Regularizer(priors.smoothed_variation), fixed(2e-3), noise_std=0.01)
    H = jax.hessian(lambda x: priors.smoothed_variation(x.reshape(36, 36)))(post.solution.x.ravel())
    dense = blurring.to_dense()
    assert error(post.std.ravel(), 0.01 * np.sqrt(np.diag(np.linalg.inv(dense.T @ dense + 1e-3 * H)))) < 0.1


def test_a_tolerance_holds_for_the_residual_too():
    x = pg.solve(A, b, pg.Regularizer(huber), fixed(0.01, rtol=1e-9)).x
    assert np.linalg.norm(A.T @ (A @ x - b) + 0.005 * jax.grad(huber)(x)) < 2e-9 * np.linalg.norm(A.T @ b)


def test_vmap_over_the_weights_of_a_prior():
    biases = np.array([0.0, 0.05])
    # At the default tolerance, the steps of L-BFGS magnify a difference in rounding up to that tolerance.
    solver = pg.Tikhonov(rtol=1e-9)
    found = jax.jit(jax.vmap(lambda t: pg.solve(A, b, pg.Regularizer(lambda x: huber(x, t)), solver).x))(biases)
    assert error(found[1], pg.solve(A, b, pg.Regularizer(lambda x: huber(x, 0.05)), solver).x) < 1e-6


def test_deblur_takes_a_regularizer_for_a_sharded_stack():
    p = pg.problems.snapshot(32, radius=2)
    with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("d",))):
        stack = jax.device_put(np.stack(jax.device_count() * [p.b]), jax.P("d"))
        sol = pg.deblur(stack, p.A.psf, penalty=pg.Regularizer(priors.smoothed_variation))
    assert sol.engine == "lbfgs" and p.error(np.asarray(sol.x)[-1]) < 0.7 * p.error(p.b)
