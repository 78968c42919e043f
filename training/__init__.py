"""Makes the learned prior's weights from simulated scenes. The package never imports this."""
