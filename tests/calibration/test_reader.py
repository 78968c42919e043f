"""The network that reads the blur runs as it was trained."""

from importlib.util import find_spec

import numpy as np
import pytest

from smre_gpu.calibration.psf.features import PLANES, SIDE, Hints, features_of
from smre_gpu.calibration.psf.reader import described, read
from smre_gpu.psf import from_fwhm
from smre_gpu.psf.profiles import light_beyond
from smre_gpu.simulate import simulate
from tests.support import require


@pytest.fixture
def trainer():
    require(find_spec("torch"), "PyTorch, which comes with the extra `training`")
    from training.reader import trainer

    return trainer


def test_the_shipped_reader_comes_from_todays_recipe(trainer):
    from training.export import origin_of
    from training.origin import Origin
    from training.reader.recipe import RECIPE

    origin = origin_of(trainer.SHIPPED)
    assert Origin.of(origin.seed, RECIPE, trainer.DECIDING).repeats(origin)
    assert int(origin.commit, 16) > 0


def test_a_phase_for_the_high_end_leaves_all_other_figures(trainer):
    import torch

    torch.manual_seed(0)
    model = trainer.Reader()
    shown = trainer.batch(trainer.Phase(1, (0, 0), planes=4, stacks=1, layers=(8, 4)), (0, 0), 0)[0]
    with torch.no_grad():
        before = model(*shown)
        with model.kept_but_the_high_end():
            for values in model.parameters():
                values += 0.01
        changed = (model(*shown) != before).flatten(0, 1).any(0)
    assert changed.nonzero().tolist() == [[0, 3]]


@pytest.mark.parametrize("planes", [1, PLANES])
def test_our_layers_agree_with_pytorch(trainer, planes):
    import torch

    from training.export import read as weights_in
    from training.reader.network import Reader

    psf = from_fwhm((2, 4, 4))
    tiles = [simulate("rings", (8, SIDE, SIDE), psf, seed=k).raw[:planes] for k in range(5)]
    features = features_of(np.array(tiles, np.float32), np.ones(5), np.zeros(5))
    hints, model = Hints(pixel=0.02, depleted=True).encoded(1, 5), Reader()
    model.load_state_dict(weights_in(trainer.SHIPPED))
    shown = *features, np.ones((1, 5), bool), hints[None, None]
    figures = model(*map(torch.from_numpy, shown))[0, 0].detach().numpy()
    figures[:, 1] = figures[:, 1:3].min(axis=1)  # Nothing wider than the likeliest is used.
    width, beyond, depth = figures
    expected = np.exp(width), beyond.clip(0, 1), np.exp(depth)
    np.testing.assert_allclose(read(described(features), hints), expected, rtol=2e-3, atol=1e-3)


@pytest.mark.parametrize(("width", "skirt"), [(2.5, 0), (4, 0.6)])
def test_the_harm_is_judged_with_the_transfer_of_the_psf_that_would_be_used(trainer, width, skirt):
    import torch

    from training.reader.harm import contrast

    psf, frequencies = from_fwhm(width, profile=skirt), np.linspace(0.02, 0.3, 8)
    places = np.arange(len(psf)) - len(psf) // 2
    expected = np.cos(2 * np.pi * np.outer(frequencies, places)) @ psf.sum(axis=0)
    spectra = torch.zeros(8, 6, 1, dtype=torch.float64)
    spectra[:, 0], spectra[:, 1, 0] = 1, torch.from_numpy(frequencies)
    found = contrast(spectra, torch.tensor([np.log(width), light_beyond(skirt), 0]))
    np.testing.assert_allclose(found, expected, atol=0.005)
