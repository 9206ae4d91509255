"""Behaviour-aware electricity tariffs. The public Python API is :mod:`tariffd.model`."""

__version__ = "0.1.0"
__all__ = ["__version__"]
