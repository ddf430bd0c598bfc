"""Evaluation of a series on patches."""
