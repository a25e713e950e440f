"""Saving and loading penalties, in every format that has been written."""

import os
import stat
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxpgkb as pg


def stored(seed):
    rng = np.random.default_rng(seed)
    model = pg.LearnedPenalty(width=2, depth=2)
    model = jax.tree.map(lambda w: jnp.asarray(0.1 * rng.standard_normal(w.shape)), model)
    filters = pg.FilterPenalty(rng.standard_normal((2, 2, 2)), (6, 6), rng.random((6, 6)))
    return model, filters, pg.MaternPenalty((6, 6), 1 + rng.random(), 1 + rng.random())


def test_penalties_stored_in_format_1_still_open():
    loaded = eqx.tree_deserialise_leaves(Path(__file__).parents[1] / "penalties-1.eqx", stored(1))
    assert eqx.tree_equal(loaded, stored(0))
    image = jnp.sin(jnp.arange(36.0)).reshape(6, 6)
    assert_allclose(jnp.vdot(image, loaded[0](image) @ image), 10.900157)  # what it meant when it was saved


PENALTIES = [
    *stored(2),
    pg.LearnedPenalty(width=3, depth=2, scale=255, channels=3, key=jax.random.key(3)),
    pg.Penalties(pg.GradientPenalty(6, 2, 3.0, [np.arange(6.0) ** 2]), pg.TotalVariation(6, 0.2), pg.Identity(6)),
    pg.Sparsity(6),
    pg.TotalVariation((2, 3, 4), spacing=2.0, weights=np.ones((3, 1)), axes=(0, -1)),
]


@pytest.mark.parametrize("penalty", PENALTIES, ids=lambda p: type(p).__name__)
def test_a_saved_penalty_comes_back_whole_in_either_mode(penalty, tmp_path):
    pg.save(tmp_path / "p", penalty)
    assert eqx.tree_equal(pg.load(tmp_path / "p"), penalty)
    with jax.enable_x64(False):
        pg.save(tmp_path / "p", pg.load(tmp_path / "p"))
    single = pg.load(tmp_path / "p")
    assert jax.tree.structure(single) == jax.tree.structure(penalty)
    jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-6), single, penalty)
    assert [path.name for path in tmp_path.iterdir()] == ["p"]


def test_a_damaged_file_is_named_and_a_failed_save_loses_nothing(tmp_path, monkeypatch):
    path = tmp_path / "penalty"
    pg.save(path, PENALTIES[0])
    whole = path.read_bytes()
    with pytest.raises(TypeError, match="Gram"):
        pg.save(path, pg.gram(np.eye(2)))
    monkeypatch.setattr("os.fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        pg.save(path, PENALTIES[1])
    assert path.read_bytes() == whole
    for damaged in (b"", whole[:-30], whole[:3], whole.replace(np.asarray(PENALTIES[0].filters).tobytes(), bytes(576))):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="penalty is damaged"):
            pg.load(path)
    with pytest.raises(ValueError, match=r"format 1.*tree_deserialise_leaves"):
        pg.load(Path(__file__).parents[1] / "penalties-1.eqx")


def test_penalties_stored_in_format_2_still_open():
    loaded = pg.load(Path(__file__).parents[1] / "penalties-2.npz")
    assert eqx.tree_equal(loaded, stored(0)[0])


def test_a_saved_file_has_the_rights_of_any_other(tmp_path, monkeypatch):
    folders = []
    monkeypatch.setattr("os.fsync", lambda _: folders.extend(filter(os.path.isdir, tmp_path.iterdir())))
    pg.save(tmp_path / "saved", pg.Identity(3))
    (tmp_path / "other").touch()
    assert not folders and len({stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir()}) == 1
