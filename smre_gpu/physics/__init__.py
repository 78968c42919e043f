"""The imaging model: from a specimen to its expected counts and their noise."""
