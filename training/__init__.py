"""Makes the learned prior's weights from simulated scenes. The package never imports this.

`recipe.py` lists the phases. Each ties the weights so that a turned image gives a turned result,
which makes them learn sooner. The optimiser is SOAP (Vyas et al., 2024). Checkpoints are named
after the seed, the phases so far and the code, so those of another run are never taken up. After
you append a phase, `--start smre_gpu/priors/learned/weights.npz` runs that phase alone.

The reader of the PSF learns from simulated recordings with widths of 1 to 42 pixels. All that could
mislead it, such as flicker, clumps and soft bodies, is a case in `reader/recordings.py`; where it
errs, add one there. It learns the PSF to restore with from the error that a Wiener filter would
make with it. Score a prior with `benchmarks.quality`, and a reader with `benchmarks.blind` and
`benchmarks.references`.
"""
