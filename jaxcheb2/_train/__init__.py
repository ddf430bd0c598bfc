"""A training loop for a series, or for any equinox model that holds some."""

from .train import train

__all__ = ["train"]
