"""What raw data prove by themselves: objects, evidence, resolution, and the test of any image."""
