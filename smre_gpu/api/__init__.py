"""The Python front end. The package exports its names."""
