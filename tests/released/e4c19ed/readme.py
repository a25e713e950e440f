import jaxpgkb as pg

p = pg.problems.snapshot(64, radius=3)  # p.b is a noisy, out-of-focus photograph, cut from a larger scene
sol = pg.deblur(p.b, pg.problems.disc_psf(3))
print(sol)  # sol.x is the image, sol.lam the lambda that GCV chose
assert sol.ok and sol.x.shape == p.b.shape
