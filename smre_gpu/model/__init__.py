"""Plain data: recordings, requests, microscopes, noise models and notes."""
