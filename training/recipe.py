"""The recipe: what the network is shown and asked for, and how fast it learns."""

from dataclasses import dataclass

Shape = tuple[int, int, int]

_WARM_UP_STEPS = 60


@dataclass(frozen=True)
class Batching:
    shape: Shape
    scenes: int
    layers: int
    """So many structures are drawn ahead for each phase, and scenes are composed of them."""


SMALL, LARGE = Batching((1, 64, 64), 12, 2000), Batching((1, 96, 96), 5, 700)
THIN, BROAD = Batching((12, 32, 32), 3, 400), Batching((16, 48, 48), 1, 160)
DEEP, TALL = Batching((20, 32, 32), 2, 200), Batching((40, 32, 32), 1, 100)
"""Only the tallest holds the far lobes that a 3D depletion beam leaves."""


@dataclass(frozen=True)
class Mixture:
    """How common each kind of scene is."""

    shapes: float = 0.17
    """Separate rods, pairs, discs and the like."""
    pairs: float = 1.8
    """How common pairs and rows of spots are among those, where rods have 3."""
    empty: float = 0.04
    """An even background with little or nothing on it."""
    glaring: float = 0.05
    grain: float = 0.04
    lines: float = 0.03
    """Three kinds of scene in which a prior is tempted to invent."""
    rings: float = 0.045
    """Dim cords, of which some have faint periodic rings and some are even."""
    even_cords: float = 0.3
    single_pixels: float = 0.3
    """The share of scenes with glaring spots in which each is one pixel."""
    by_width: float = 0.35
    """The share of PSFs, other than those from optics, that are made as `--fwhm` makes them."""
    molecules: float = 0.15
    """The share of structures that are labelled molecule by molecule."""
    crowded: float = 0.28
    """The chance that an ordinary scene gets a second structure, and again a third."""
    soft: float = 0.45
    """The share of ordinary scenes that are thick, and so have soft edges and haze."""
    speckled: float = 0.07
    """The share of them whose label is uneven from pixel to pixel."""
    beads: float = 0.025
    """The share of ordinary scenes with a bead that outshines all else."""
    bright: float = 0.15
    """The share of ordinary scenes with more than 400 photons at their peak."""
    unblurred: float = 0.06
    """The share of scenes that are only to be denoised."""


@dataclass(frozen=True)
class Weights:
    """The weight of each term of the loss."""

    squared: float = 0.68
    divergence: float = 0.22
    """The divergence counts dark parts more than the squared error does."""
    flux: float = 0.12
    misfit: float = 0.04
    """The error after blurring, which is what the multiscale test sees."""
    gaps: float = 2.0
    """A gap that is not in the truth."""
    splits: float = 1 / 6000
    """Such a gap along a separate object, for each of its photons. It would turn one object into
    two, and the brighter the object, the less excuse there is."""
    doubling: float = 300
    """An object with so many photons has twice that weight for each."""
    strands: float = 8
    shadows: float = 0.13
    halos: float = 0.05
    """Three other kinds of invention."""
    slight_shadow: float = 0.0007
    """A scene's mean squared shadow counts for little below this."""


@dataclass(frozen=True)
class Phase:
    """Steps over which the learning rate moves evenly from its first value to its last."""

    steps: int
    rates: tuple[float, float]
    mixture: Mixture = Mixture()
    weights: Weights = Weights()
    symmetries: int = 8
    """Tied weights learn sooner, and free ones can learn more."""
    most_pull: float = 12
    """The limit on one scene's gradient. That of a typical one is 8."""
    lanes: tuple[tuple[Batching, ...], ...] = (
        (SMALL, LARGE, SMALL),
        (THIN, BROAD, SMALL, DEEP, THIN, TALL, SMALL),
    )
    """A step learns from one batch of each worker, which takes its batchings in turn."""

    def rate_at(self, step: int) -> float:
        first, last = self.rates
        # Each phase begins with a new optimiser, which must first learn the gradients' sizes.
        warm = min((step + 1) / _WARM_UP_STEPS, 1)
        return warm * (first + (last - first) * (step + 0.5) / self.steps)


_LENIENT = Weights(splits=1 / 12_000, strands=5)
"""Until the network restores well, heavy blame for invention would only teach it to blur."""

_SHAPES = Mixture(shapes=0.22, glaring=0.07)
_TRAPS = Mixture(shapes=0.24, glaring=0.1, grain=0.05, lines=0.04, rings=0.05)
_STRICT = Weights(flux=0.16, doubling=200, strands=14, shadows=0.25, halos=0.08)
_FAINT = Mixture(shapes=0.18, glaring=0.05, grain=0.08, rings=0.11, by_width=0.55)
_STRICTER = Weights(flux=0.35, doubling=200, strands=30, shadows=0.25, halos=0.1)
"""Under a heavy skirt, grain tempts most to strands, and a faint spot loses most of its light."""
_MIXED = Mixture(shapes=0.18, glaring=0.06, grain=0.06, rings=0.09, by_width=0.5, soft=0.52)
_FIRM = Weights(flux=0.3, doubling=200, strands=14, shadows=0.2, halos=0.08)

RECIPE = (
    Phase(2500, (0.005, 0.004), weights=_LENIENT),
    Phase(8000, (0.004, 0.003), symmetries=4, most_pull=16),
    Phase(2100, (0.0026, 0.0008), _SHAPES, symmetries=4, most_pull=24),
    Phase(1200, (0.0008, 0), _TRAPS, _STRICT, symmetries=4, most_pull=40),
    Phase(1800, (0.0007, 0), _FAINT, _STRICTER, symmetries=4, most_pull=40),
    Phase(7000, (0.0028, 0.0016), _MIXED, _FIRM, symmetries=4, most_pull=28),
    Phase(7000, (0.0016, 0.0003), _MIXED, _FIRM, symmetries=4, most_pull=28),
    Phase(1500, (0.0003, 0), _FAINT, _STRICTER, symmetries=4, most_pull=40),
)
