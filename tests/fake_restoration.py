"""A fixture that runs the command with a restoration that compiles nothing."""

import types

import jax
import pytest

from jaxpgkb.imaging import command


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Its `effect` stands for the restoration, and `calls` holds what that was given."""

    def run(line):
        command.main(line.split())

    def deblur(image, psf, solver, **options):
        run.calls.append(types.SimpleNamespace(image=image[..., 0], psf=psf, solver=solver, **options))
        return types.SimpleNamespace(x=run.effect(image), lam=[1.0], steps=1)

    run.calls, run.effect = [], lambda image: image[:, :, ::-1]  # a mirror shows that the columns are the columns
    monkeypatch.setattr(command, "deblur", deblur)
    monkeypatch.chdir(tmp_path)
    yield run
    jax.config.update("jax_enable_x64", True)
