"""From an image and settings to a result: calibration, the solve, tiles and `check`."""
