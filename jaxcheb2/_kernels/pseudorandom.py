"""Aliases for importers in other folders."""

from .backend.pseudorandom import hash_bits, probe_vectors

__all__ = ["hash_bits", "probe_vectors"]
