"""The napari plugin. It calls only the public names of `smre_gpu`."""
