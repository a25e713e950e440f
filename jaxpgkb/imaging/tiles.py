"""A stratified sample of a large picture, laid out as a small picture of its own.

The picture is cut into squares, which are sorted by how much detail they hold and divided into strata of equally many
data. One square stands for each stratum. The misfit, the penalty and the degrees of freedom are sums over the pixels,
so a rule sees on these squares nearly the curve that it would see on the whole picture.

A tile is such a square, its core, with a halo of the data around it. The tiles are set side by side, with gaps as wide
as the kernel between them, where the data get a weight of zero. Each tile then has an unknown boundary of its own, and
one solve pools them all. The rule counts only the cores: near a boundary, the fit has more freedom than elsewhere.

Reference: W. G. Cochran, Sampling Techniques, third edition, Wiley, 1977, chapter 5.
"""

import itertools
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..plumbing.arrays import Shape, Vector, magnitude, safe_divisor, where

_SIZES = [(5, 40), (5, 64), (6, 64), (7, 64)]
"""The tiles along each side of a sample, and the pixels along each side of a core, from the smallest sample to the
largest. The smallest finds lambda to about 12%, which costs a photograph up to 0.3 dB."""
_CORE_IN_KERNELS = 2
"""The least side of a core, in widths of the kernel."""
_LEAST_HALO = 12
"""The width of a halo, in pixels, unless the kernel is wider. With 4, lambda was up to twice too large."""
_USUAL_SHARE = 0.15
"""A sample grows to this share of the picture, where it costs about half as much as the solve on the whole."""
_LARGEST_SHARE = 0.55
"""A sample with a larger share of the picture would save too little to repay the time that it takes to compile."""
_BLOCK = 2
"""Detail is measured on the means of blocks of this side, which have half the noise of a pixel."""


class Layout(eqx.Module):
    """The sample has `across` by `across` tiles."""

    across: int = eqx.field(static=True)
    core: int = eqx.field(static=True)
    halo: int = eqx.field(static=True)
    gap: int = eqx.field(static=True)

    @staticmethod
    def of(shape: Shape, kernel: Shape) -> "Layout | None":
        """The layout for a picture and a kernel of these shapes; None if the picture is too small to gain by one."""
        width = max(kernel)
        halo, least_core = max(_LEAST_HALO, width), _BLOCK * math.ceil(_CORE_IN_KERNELS * width / _BLOCK)
        layouts = [Layout(across, max(core, least_core), halo, width - 1) for across, core in _SIZES]
        layouts = [layout for layout in layouts if layout.core <= min(shape)]
        pixels = math.prod(shape)
        if not layouts or layouts[0].side ** 2 > _LARGEST_SHARE * pixels:
            return None
        return [layouts[0], *(layout for layout in layouts if layout.side**2 <= _USUAL_SHARE * pixels)][-1]

    @property
    def _period(self) -> int:
        return self.core + 2 * self.halo + self.gap

    @property
    def side(self) -> int:
        """That of the whole sample."""
        return self.across * self._period - self.gap

    def places(self) -> tuple[Int[np.ndarray, " side"], Int[np.ndarray, " side"]]:
        """Along either axis: the tile to which each pixel belongs, and the pixel's distance from its core's start."""
        tile, offset = np.divmod(np.arange(self.side, dtype=np.int32), self._period)
        return tile, offset - self.halo

    def near_cores(self, reach: int) -> Bool[Array, "side side"]:
        """Whether each pixel lies in a core, or within this `reach` of its own."""
        offset = self.places()[1]
        near = jnp.asarray((-reach <= offset) & (offset < self.core + reach))
        return near[:, None] & near


class Sample(NamedTuple):
    """The pixel of the picture that stands at each place of the layout."""

    rows: Int[Array, "side side"]
    columns: Int[Array, "side side"]
    has_data: Bool[Array, "side side"]
    """False in the gaps, and where a halo reaches beyond the picture."""

    @staticmethod
    def of(layout: Layout, image: Float[Array, "height width"], observed: Bool[Array, "height width"]) -> "Sample":
        core, (height, width) = layout.core, image.shape
        seen = _block_means(observed.astype(image.dtype), core)
        sums = _block_means(where(observed, image / magnitude(image), 0), core)
        detail, data = _detail(sums / safe_divisor(seen), seen > 0), jnp.sum(seen, (1, 2))
        chosen = _one_from_each_stratum(detail, data, layout.across**2).reshape(layout.across, layout.across)

        tile, offset = layout.places()
        core_row, core_column = jnp.divmod(chosen[tile][:, tile], width // core)
        rows = height % core // 2 + core * core_row + offset[:, None]
        columns = width % core // 2 + core * core_column + offset
        in_picture = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        has_data = in_picture & layout.near_cores(layout.halo)
        return Sample(jnp.clip(rows, 0, height - 1), jnp.clip(columns, 0, width - 1), has_data)

    def take(self, like_image: Vector) -> Vector:
        return like_image[self.rows, self.columns]


def _block_means(image: Float[Array, "height width"], core: int) -> Float[Array, "squares blocks blocks"]:
    """For each of the squares that fit in the middle of the picture, row by row."""
    (down, spare_rows), (along, spare_columns) = (divmod(n, core) for n in image.shape)
    image = image[spare_rows // 2 :, spare_columns // 2 :][: down * core, : along * core]
    blocks = core // _BLOCK
    corners = itertools.product(range(_BLOCK), repeat=2)
    means = sum(lax.slice(image, corner, image.shape, (_BLOCK, _BLOCK)) for corner in corners) / _BLOCK**2
    return jnp.reshape(means, (down, blocks, along, blocks)).swapaxes(1, 2).reshape(-1, blocks, blocks)


def _detail(
    means: Float[Array, "squares blocks blocks"], seen: Bool[Array, "squares blocks blocks"]
) -> Float[Array, " squares"]:
    """The mean absolute second difference, among the blocks that have data. An even slope is no detail."""
    means, seen = (jnp.concatenate([v, v.mT], 2) for v in (means, seen))
    known = seen[:, 2:] & seen[:, 1:-1] & seen[:, :-2]
    total = jnp.sum(known * jnp.abs(jnp.diff(means, 2, axis=1)), (1, 2))
    return total / safe_divisor(jnp.sum(known, (1, 2), dtype=means.dtype))


def _one_from_each_stratum(
    detail: Float[Array, " squares"], data: Float[Array, " squares"], strata: int
) -> Int[Array, " strata"]:
    """For each stratum, the square with the least detail that is no less than the stratum's mean.

    The median would not do: in a picture that is mostly blank, it would miss all the detail.
    """
    order = jnp.argsort(detail).astype(jnp.int32)
    detail, data = detail[order], data[order]
    middles = (jnp.cumsum(data) - data / 2) / safe_divisor(jnp.sum(data))
    members = data * (jnp.floor(strata * middles) == np.arange(strata, dtype=np.int32)[:, None])
    means = jnp.sum(members * detail, 1) / safe_divisor(jnp.sum(members, 1))
    # Rounding may put a mean above all of its members.
    wanted = jnp.minimum(means, jnp.max(where(members > 0, detail, 0), 1))
    return order[jnp.argmax((data > 0) & (detail >= wanted[:, None]), 1)]
