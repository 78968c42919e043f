"""The reader's recipe: what it is shown, and how the harm of a wrong PSF is weighed."""

from dataclasses import dataclass

from training.reader.recordings import Kinds
from training.recipe import Mixture

_MIXTURE = Mixture(shapes=0.06, empty=0.01, glaring=0.01, molecules=0.1, soft=0.2)
_KINDS = Kinds()


@dataclass(frozen=True)
class Phase:
    steps: int
    rates: tuple[float, float]
    mixture: Mixture = _MIXTURE
    kinds: Kinds = _KINDS
    caution: float = 12.0
    """A result that is worse than the denoised image counts as so many more decibels lost."""
    sampling: tuple[float, float] = 3.3, 0.19
    """The usual width in pixels, and the sigma of its logarithm."""
    coarse: float = 0.3
    unsuited: float = 0.03
    bodies: float = 7.0
    """The stakes of narrower foci, of wider ones, and of specimens of soft bodies alone."""
    too_wide: float = 0.2
    """On a sharp specimen, too wide a PSF counts with this share of what the filter loses by it.
    The learned prior loses far less by a little too much, and more by too little."""
    planes: int = 26
    stacks: int = 6
    layers: tuple[int, int] = 900, 200
    """So many structures are drawn ahead, for planes and for stacks."""
    high_end_only: bool = False
    """Whether only the upper end of the width's interval learns. Shown thin lines, the whole
    network would restore undersampled spots with too wide a PSF, and leave them worse than raw."""


RECIPE = (
    Phase(12_000, (0.0035, 0.001)),
    Phase(2500, (0.001, 0), coarse=0.12, bodies=10),
    Phase(3000, (0.01, 0), kinds=Kinds(structures=0.33, lines=0.2), high_end_only=True),
)
