import numpy as np
import pytest

from smre_gpu.backend.cuda.launcher import Launcher, signatures
from tests.cuda.support import counted_launches
from tests.cuda.sweep import SHAPES, first_mismatch

pytestmark = [pytest.mark.cuda, pytest.mark.gpu]


@pytest.mark.parametrize("most_blocks", [2, 65_535])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", SHAPES)
def test_kernels_match_array_code(gpu, shape, dtype, most_blocks):
    assert first_mismatch(gpu.xp, shape, dtype, most_blocks) is None


def test_every_kernel_has_an_example(gpu):
    with counted_launches() as launches:
        first_mismatch(gpu.xp, SHAPES[0], "float32", 2)
    assert set(launches) == set(signatures())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda xp, a: a[:-1], "takes 7 arguments"),
        (lambda xp, a: [xp.zeros(8, np.float64), *a[1:]], "point .* float32"),
        (lambda xp, a: [np.zeros(8, np.float32), *a[1:]], "device array"),
        (lambda xp, a: [xp.zeros(16, np.float32)[::2], *a[1:]], "contiguous"),
        (lambda xp, a: [*a[:3], 8.0, *a[4:]], "count .* int64"),
        (lambda xp, a: [*a[:4], a[0], *a[5:]], "step .* number"),
        (lambda xp, a: [*a[:6], 2**31], "range of int32"),
    ],
)
def test_launcher_refuses_wrong_arguments(gpu, change, message):
    arguments = [*(gpu.xp.zeros(8, np.float32) for _ in range(3)), 8, 1.0, 1.0, 1]
    with pytest.raises(TypeError, match=message):
        Launcher(gpu.xp, 0)(
            "likelihood_step", np.dtype("float32"), (1,), *change(gpu.xp, arguments)
        )


@pytest.mark.parametrize("grid", [(0,), (1, 65_536), (1, 1, 1, 1)])
def test_launcher_refuses_impossible_grids(gpu, grid):
    arguments = [*(gpu.xp.zeros(8, np.float32) for _ in range(3)), 8, 1.0, 1.0, 1]
    with pytest.raises(ValueError, match="grid"):
        Launcher(gpu.xp, 0)("likelihood_step", np.dtype("float32"), grid, *arguments)


def test_short_array_is_refused(gpu):
    point, short = (gpu.xp.zeros((1, 1, 1, n), np.float32) for n in (8, 7))
    with pytest.raises(ValueError, match="shape"):
        gpu.kernels.likelihood_step(point, point, short, 1, 1, True)
