"""What an image says of its PSF."""
