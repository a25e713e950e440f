import jax

import jaxpgkb as pg

q = pg.problems.defocus(64, radius=3)  # q.A is a blur, and q.b a blurred, noisy photograph


def restore(length):
    return pg.solve(q.A, q.b, pg.MaternPenalty((64, 64), length, 0.5))


print(restore(5.0))  # x, and the lambda that GCV chose, with engine=pgkb
print(jax.grad(lambda length: q.error(restore(length).x))(5.0))  # through the choice of lambda too

p = pg.problems.snapshot(64, radius=3)  # a photograph cut from a larger scene
sol = pg.deblur(p.b, pg.problems.disc_psf(3))  # total variation, with an unknown boundary
assert sol.ok and sol.x.shape == p.b.shape
