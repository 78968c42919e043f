"""Plain data: recordings, options, microscopes, noise models, notes and errors."""
