"""Passes over whole images as they were stored, before and after a fit."""
