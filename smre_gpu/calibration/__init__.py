"""What an image says of itself: noise, PSF, background, scan faults and strength."""
