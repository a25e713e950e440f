import jaxpgkb as pg

p = pg.problems.defocus(64, radius=3)  # p.b is a blurred, noisy photograph
A = pg.Convolution(pg.problems.disc_psf(3), p.b.shape)
sol = pg.solve(A, p.b, pg.GradientPenalty(p.b.shape))
print(sol)  # sol.x is the image, sol.lam the lambda that GCV chose
assert sol.ok and p.error(sol.x) < p.error(p.b)
