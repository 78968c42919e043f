"""The experiments of the five source texts, one file each."""
