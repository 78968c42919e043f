"""The plugin for Fiji and ImageJ: macros that hand the open image to the command."""
