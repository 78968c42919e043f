"""A run can be repeated and resumed, and never takes up another's work."""

import copy
from dataclasses import replace
from importlib.util import find_spec

import pytest

from tests.manual import commands
from tests.support import record, require
from training.recipe import RECIPE, Batching, Phase

PLANES, STACKS = Batching((1, 32, 32), 2, 4), Batching((6, 32, 32), 1, 4)
SHORT = (Phase(3, (0.1, 0.1), lanes=((PLANES,),)), Phase(2, (0.1, 0), lanes=((PLANES,),)))


@pytest.fixture
def torch():
    require(find_spec("torch"), "PyTorch, which comes with the extra `training`")
    import torch

    return torch


def test_the_shipped_weights_come_from_todays_recipe(torch):
    from training.export import SHIPPED, origin_of
    from training.origin import Origin

    origin = origin_of(SHIPPED)
    assert Origin.of(origin.seed, RECIPE).repeats(origin)
    assert int(origin.commit, 16) > 0


@pytest.mark.parametrize(
    "part",
    ["prior_scenes", "reader_scenes", "prior_gradients"]
    + [pytest.param(part, marks=pytest.mark.slow) for part in ("prior_steps", "reader_steps")],
)
def test_training_does_what_it_did_for_the_shipped_weights(torch, part, tmp_path):
    """After a change that is meant, train again; `docs/contributing.md` says what to store."""
    from tests.priors import training_figures
    from training.origin import SAME_BEHAVIOUR

    stored = record(training_figures.STORED)
    assert stored["code"] == SAME_BEHAVIOUR
    found = getattr(training_figures, part)(tmp_path)
    assert len(found) > 4
    assert found == pytest.approx(stored[part], rel=2e-3, abs=1e-6)


def test_work_of_another_seed_or_recipe_is_never_taken_up(torch, tmp_path):
    from training.export import export
    from training.trainer import Trainer

    first = Trainer(SHORT, 0, tmp_path)
    export(first.model, first.origins[0], tmp_path / "given.npz")
    longer = Trainer((SHORT[0], replace(SHORT[1], steps=9)), 0, tmp_path)
    assert [path in first.results for path in longer.results] == [True, False]
    longer.adopt(tmp_path / "given.npz")
    for other in (Trainer(SHORT, 1, tmp_path), Trainer(SHORT[::-1], 0, tmp_path)):
        assert not set(other.results) & set(first.results)
        with pytest.raises(ValueError, match="another seed, recipe or code"):
            other.adopt(tmp_path / "given.npz")


@pytest.mark.slow
def test_a_resumed_run_ends_with_the_same_weights(torch, tmp_path, monkeypatch):
    from training import trainer
    from training.export import read

    monkeypatch.setattr(trainer, "CHECKPOINT_STEPS", 2)
    first = trainer.Trainer(SHORT, 0, tmp_path)
    untrained, whole = copy.deepcopy(first.model.state_dict()), read(first.run("cpu"))
    for path in (*first.results, first.results[1].with_suffix(".pt")):
        path.unlink()
    resumed = read(trainer.Trainer(SHORT, 0, tmp_path).run("cpu"))
    assert all(torch.equal(whole[name], resumed[name]) for name in whole)
    assert not torch.equal(
        whole["stages.0.leave.matrix"], untrained["stages.0.leave.matrix"].half()
    )


@pytest.mark.slow
def test_the_manuals_command_trains_both_networks(torch, tmp_path, monkeypatch):
    from tests.priors.training_figures import _reader_phase
    from training import __main__ as command
    from training.export import origin_of

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(command, "RECIPE", SHORT)
    monkeypatch.setattr(command, "READER_RECIPE", [_reader_phase()])
    monkeypatch.setattr(command, "SHIPPED", tmp_path / "prior.npz")
    monkeypatch.setattr(command.reader, "SHIPPED", tmp_path / "reader.npz")
    # It would outlast this test, and change how the others round.
    monkeypatch.setattr(torch, "set_flush_denormal", bool)
    monkeypatch.setattr("sys.argv", commands("python -m training")[0][2:])
    command.main()
    assert [origin_of(tmp_path / name).seed for name in ("prior.npz", "reader.npz")] == [0, 0]


@pytest.mark.parametrize("depth", [1, 3])
def test_tied_weights_turn_and_mirror_with_the_image(torch, depth):
    from torch.nn.utils import parameters_to_vector, vector_to_parameters

    from training.network import Exposure, Restorer
    from training.symmetry import Ties

    torch.manual_seed(0)
    model, light, psf = Restorer(), 30 * torch.rand(1, depth, 32, 32), torch.zeros(1, depth, 32, 32)
    drawn = 0.01 * torch.randn_like(parameters_to_vector(model.parameters()))
    vector_to_parameters(Ties(model, 8).summed(drawn), model.parameters())
    psf[0, 0, :3, :2] = torch.rand(3, 2)

    def restored(move):
        # A PSF's centre is at index 0, about which it turns.
        centred = move(torch.nn.functional.pad(psf.roll((16, 16), (2, 3)), (0, 1, 0, 1)))
        turned = centred[..., :32, :32].roll((-16, -16), (2, 3)) / psf.sum()
        ones = torch.ones_like(light)
        with torch.no_grad():
            return model(Exposure(move(light), ones, ones, 0 * ones, turned))

    for move in (lambda a: a.rot90(1, (2, 3)), lambda a: a.flip(3)):
        assert torch.allclose(restored(move), move(restored(lambda a: a)), rtol=1e-3, atol=1e-2)
