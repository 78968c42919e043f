"""What it costs to restore with a PSF other than the true one.

A Wiener filter that is fitted to the recording stands for the restoration. Its error follows from
a few sums over the spectrum, so it is quick to find, and has a gradient in the PSF.
"""

import math
from functools import cache

import numpy as np
import torch
from scipy import fft, special
from torch import Tensor

from smre_gpu.psf.profiles import from_fwhm, light_beyond
from training.canvas import Canvas, Field
from training.reader.foci import Focus

BEYOND = light_beyond(0), light_beyond(1)
"""The light beyond one width, with no halo and with the most."""
_LATERAL = 0.012 * 1.24 ** np.arange(18)
_AXIAL = np.array([0.005, 0.03, 0.08, 0.15, 0.22, 0.3, 0.4])
"""Where the cells of a spectrum end, in cycles a pixel or a plane."""
_NOISE_LEFT = 0.05
"""The learned prior does about as well as a Wiener filter does with this share of the noise."""
_MOST_POWER = 3.0
"""No specimen is taken to have more power at any frequency than this times the image's most."""
_CYCLES = np.linspace(0, 4, 401)
"""Where a Lorentzian's transfer is tabulated, in cycles a width."""


def spectrum_of(canvas: Canvas, focus: Focus, truth: Field, transfer: Field) -> Field:
    """From half spectra, six numbers for each cell: its entries, its lateral and axial frequency,
    and the sums of the specimen's power times the transfer to the powers 0, 1 and 2."""
    z, y = (np.abs(fft.fftfreq(n)) for n in canvas.shape[:2])
    z, y, x = np.meshgrid(z, y, fft.rfftfreq(canvas.shape[2]), indexing="ij", sparse=True)
    lateral, axial = (x, y) if focus.from_the_side else (np.hypot(y * focus.aspect, x), z)
    cells = np.searchsorted(_LATERAL, lateral) * (len(_AXIAL) + 1) + np.searchsorted(_AXIAL, axial)
    power, passed = np.abs(truth) ** 2 / math.prod(canvas.shape), transfer.real
    entries = (1 + (x > 0)) * (z + y + x > 0)
    cells, size = np.broadcast_to(cells, power.shape), (len(_LATERAL) + 1) * (len(_AXIAL) + 1)
    terms = 1, lateral, axial, power, power * passed, power * passed**2
    sums = np.array([np.bincount(cells.ravel(), (entries * t).ravel(), size) for t in terms])
    sums[1:3] /= np.maximum(sums[0], 1)
    return sums


def decibels(spectra: Tensor, variance: Tensor, psfs: Tensor | None) -> Tensor:
    """The squared error of restoring each recording, or of only denoising it where `psfs` is
    `None`. Those end in the width's logarithm, the light beyond one width and the depth's."""
    entries, lateral, axial, power, crossed, blurred = spectra.unbind(1)
    noise = _NOISE_LEFT * variance[:, None] * entries + 1e-30
    told = torch.ones(()) if psfs is None else _transfer(psfs.double(), lateral, axial)
    most = _MOST_POWER * (blurred / entries.clamp(1)).amax(1, keepdim=True) * entries
    believed = blurred * most / (told**2 * most + blurred + 1e-60)
    gain = told * believed / (told**2 * believed + noise)
    errors = gain**2 * (blurred + noise) - 2 * gain * crossed + power
    return 10 * (errors.sum(-1).clamp(0) + 1e-4 * power.sum(-1) + 1e-30).log10()


def contrast(spectra: Tensor, psfs: Tensor) -> Tensor:
    """The mean transfer over the cells, by which one PSF is wider than another."""
    entries, lateral, axial = spectra.unbind(1)[:3]
    return (_transfer(psfs.double(), lateral, axial) * (entries > 0)).mean(-1)


def _transfer(psfs: Tensor, lateral: Tensor, axial: Tensor) -> Tensor:
    """That of `from_fwhm`."""
    width, beyond, depth = psfs[..., None].unbind(-2)
    cycles, table = width.exp() * lateral, _lorentzian()
    place = (cycles / _CYCLES[1]).clamp(0, len(table) - 2)
    below = place.detach().long()
    wings = torch.lerp(table[below], table[below + 1], place - below)
    share = (beyond - BEYOND[0]) / (BEYOND[1] - BEYOND[0])
    plane = torch.lerp(_gaussian(cycles), wings, share.expand_as(wings))
    return plane * _gaussian(depth.exp() * axial) * lateral.sinc()


def _gaussian(cycles: Tensor) -> Tensor:
    return torch.exp(-((math.pi * cycles) ** 2) / math.log(16))


@cache
def _lorentzian() -> Tensor:
    psf = from_fwhm(20, profile="lorentzian")
    profile = psf[len(psf) // 2, len(psf) // 2 :]
    radii = np.arange(len(profile)) / 20
    table = special.j0(2 * np.pi * np.outer(_CYCLES, radii)) @ (profile * radii)
    return torch.from_numpy(table / table[0])
