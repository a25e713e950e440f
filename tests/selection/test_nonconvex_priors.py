"""The default rule with a prior that is not convex, whose x runs away below its best lambda."""

import jax
import jax.numpy as jnp
import numpy as np
import skimage

import jaxpgkb as pg
from experiments import trained, trained_priors
from jaxpgkb.problem.arguments import read
from jaxpgkb.problem.normalise import normalise
from jaxpgkb.selection.path import FINE_STEP, LambdaPath, next_move

TRUTH = np.float32(skimage.data.coins()[20:84, 20:84] / 255)
JOBS = {job.name: job for job in trained.jobs(TRUTH, 0)}


def saturating():
    """The pretrained ridge with its least tails, and a small scale. A large response then costs almost nothing."""
    coefficients, log_weights, log_knees, logits = jax.tree.leaves(pg.RidgeNetwork.pretrained())
    like = jax.tree.structure(pg.RidgeNetwork(scale=0.1))
    return jax.tree.unflatten(like, [coefficients, log_weights, log_knees, logits - 20])


def visited(sol):
    lams = np.asarray(sol.history.lam[: sol.steps])
    return lams[np.r_[True, lams[1:] != lams[:-1]]]


def test_lambda_is_near_the_best():
    M, losses = pg.RidgeNetwork.pretrained(), []
    for job in JOBS.values():
        sol = job.solve(M)
        assert sol.status == "success"
        losses.append(trained_priors.best_psnr(job, M, TRUTH, float(sol.lam)) - trained.psnr(sol.x, TRUTH))
    assert np.mean(losses) < 0.3 and max(losses) < 1


def test_a_path_that_begins_in_a_runaway_begins_again():
    job, M = JOBS["blur, noise 0.04"], saturating()
    usual = job.solve(M)
    low = float(usual.lam) / 30
    assert trained.psnr(job.solve(M, pg.Tikhonov(pg.Fixed(low), max_steps=300)).x, TRUTH) < 15
    sol = job.solve(M, pg.Tikhonov(alpha=low))
    assert visited(sol)[0] < 1.3 * low and sol.status == "success"
    assert trained.psnr(sol.x, TRUTH) > trained.psnr(usual.x, TRUTH) - 0.3 > trained.psnr(job.b, TRUTH)


def test_lambda_is_raised_if_the_solve_diverges_at_the_choice():
    problem = normalise(read(np.eye(4), np.arange(4.0), pg.Denoiser(lambda x: x / 2)))[0]
    one = jnp.ones(())
    path = LambdaPath.start(4, one, FINE_STEP, one, None, 1.0, one, 0)._replace(next=jnp.int32(-1))
    for diverged, lam in (True, 2.5), (False, 1):
        turn = next_move(path, path, problem, jnp.int32(0), jnp.array(False), jnp.array(diverged))
        assert turn.restarts == diverged and turn.path.lam == lam and turn.path.next == -1
