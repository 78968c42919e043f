"""The napari plugin: a reader, and a widget that restores a layer."""
