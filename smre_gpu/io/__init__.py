"""Reading and writing images with their axes and voxel size."""
