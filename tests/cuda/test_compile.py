"""Every instantiation compiles as CuPy will compile it, for each GPU generation."""

import re

import pytest

from smre_gpu.backend.cuda import launcher
from smre_gpu.backend.cuda.kernels import CudaKernels
from smre_gpu.backend.cuda.movies import CudaMovieKernels
from smre_gpu.backend.cuda.pixels import CudaPixelKernels

pytestmark = pytest.mark.cuda
nvrtc = pytest.importorskip("cuda.bindings.nvrtc", reason="NVRTC has no build for this platform")


@pytest.mark.parametrize("architecture", [75, 86, 89, 90, 120])
@pytest.mark.parametrize("module", launcher.MODULES)
@pytest.mark.slow
def test_compiles_without_spills(module, architecture):
    names = launcher.instantiations(module)
    _, program = nvrtc.nvrtcCreateProgram(
        launcher.source_text(module).encode(), module.encode(), 0, [], []
    )
    for name in names:
        nvrtc.nvrtcAddNameExpression(program, name.encode())
    options = [*launcher.OPTIONS, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v"]
    (status,) = nvrtc.nvrtcCompileProgram(program, len(options), [o.encode() for o in options])
    log = b" " * nvrtc.nvrtcGetProgramLogSize(program)[1]
    nvrtc.nvrtcGetProgramLog(program, log)
    nvrtc.nvrtcDestroyProgram(program)
    report = log.decode()
    assert status == nvrtc.nvrtcResult.NVRTC_SUCCESS, report
    assert report.count("Compiling entry function") == len(names) > 0
    spills = re.findall(r"(\d+) bytes (?:stack frame|spill stores|spill loads)", report)
    assert len(spills) >= 3 * len(names)
    assert set(spills) == {"0"}, report


def test_every_kernel_has_a_signature():
    files = launcher.source_folder().glob("*.cu")
    declared = sum(file.read_text().count("__global__") for file in files)
    assert len(launcher.signatures()) == declared > 0


@pytest.mark.parametrize("kernels", [CudaKernels, CudaPixelKernels, CudaMovieKernels])
def test_no_kernel_is_left_to_array_code(kernels):
    public = {name for name in vars(kernels.__base__) if not name.startswith("_")}
    assert public <= set(vars(kernels))
