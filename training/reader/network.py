"""The reader in PyTorch. `smre_gpu.calibration.psf.reader` runs the same steps without it."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from smre_gpu.calibration.psf.features import HINTS, SUMMARY
from training.layers import Dense, Halving, Square, ToCells, rectified
from training.reader.harm import BEYOND

WIDTHS, HIDDEN = (16, 32, 64), 128
_SCALES, _MIDDLES = torch.tensor([1, 0.25, 1]), torch.tensor([1.5, 0.2, 1])
_ABOVE_THE_WIDTH = 3
"""Which output of the layer `leave` that is."""


class Reader(nn.Module):
    """Each tile is described alone. The places and tiles that tell most of the blur count most."""

    def __init__(self) -> None:
        super().__init__()
        fine, middle, coarse = WIDTHS
        self.to_cells, self.enter = ToCells(), Square(16, fine, rectify=False)
        self.fine, self.middle, self.coarse = (Square(n, n) for n in WIDTHS)
        self.down, self.deeper = Halving(fine, middle), Halving(middle, coarse)
        self.heed_middle, self.heed_coarse = Dense(middle, 1), Dense(coarse, 1)
        self.tile, self.mix = Dense(middle + coarse + SUMMARY, HIDDEN), Dense(HIDDEN, HIDDEN)
        self.heed_tile, self.hint = Dense(HIDDEN, 2), Dense(HINTS, HIDDEN)
        self.join, self.think = Dense(HIDDEN, HIDDEN), Dense(HIDDEN, HIDDEN)
        self.leave = Dense(HIDDEN, 3 * 3, spread=0)
        self.weigh, self.choose = Dense(HIDDEN, HIDDEN), Dense(HIDDEN, 3, spread=0)

    @contextmanager
    def kept_but_the_high_end(self) -> Iterator[None]:
        """Undoes every change, except to the weights that give the width's upper end."""
        before = {name: values.clone() for name, values in self.state_dict().items()}
        yield
        for name in ("leave.matrix", "leave.bias"):
            before[name][..., _ABOVE_THE_WIDTH] = self.state_dict()[name][..., _ABOVE_THE_WIDTH]
        self.load_state_dict(before)

    def describe(self, images: Tensor, summary: Tensor) -> Tensor:
        a = self.enter(self.to_cells(*(image.contiguous() for image in images.split(1, 1))))
        b = self.down(self.fine(a, a))
        b = self.middle(b, b)
        c = self.deeper(b)
        c = self.coarse(c, c)
        means = []
        for h, heed in ((b, self.heed_middle), (c, self.heed_coarse)):
            cells = F.relu(h.flatten(1, 2))
            means.append((heed(cells).softmax(1).mT @ cells)[:, 0])
        h = self.tile(torch.cat([*means, summary], 1))
        return h + self.mix(rectified(h))

    def forward(self, images: Tensor, summary: Tensor, members: Tensor, hints: Tensor) -> Tensor:
        """`members` says which tiles each recording has. `hints` are (ways, recordings, HINTS).

        It gives the width's logarithm, the light beyond one width and the depth's logarithm. Each
        has a low end, the value to restore with, the likeliest value and a high end.
        """
        tiles = rectified(self.describe(images, summary))
        heeded = self.heed_tile(tiles).T[:, None].masked_fill(~members, -torch.inf).softmax(2)
        pooled = torch.cat([w @ h for w, h in zip(heeded, tiles.chunk(2, 1), strict=True)], 1)
        h = self.join(pooled) + self.hint(hints)
        h = h + self.think(rectified(h))
        *gaps, centre = self.leave(rectified(h)).unflatten(2, (3, 3)).unbind(2)
        below, above = (0.3 * F.softplus(3 * gap) for gap in gaps)
        low, centre, high = (
            _SCALES * a + _MIDDLES for a in (centre - below, centre, centre + above)
        )
        width, beyond, depth = self.choose(rectified(h + self.weigh(rectified(h)))).unbind(2)
        # The halo to restore with is a share of the likeliest.
        beyond = BEYOND[0] + (centre[..., 1].detach().clamp(*BEYOND) - BEYOND[0]) * beyond.sigmoid()
        return torch.stack([low, torch.stack([width + 1, beyond, depth + 0.7], 2), centre, high], 3)
