"""Functions that refer to this package, and the writer of their sample caches.

tests/data/a59947c-caches.zip has a cache of each. It was written under Python 3.11, by
running this file with commit a59947c on the path. A new definition needs a new sample.

The fingerprint of a real series also covers the version and the source of JAX, NumPy
and equinox, and would change with them. So the objects here are built with tuples in
place of their arrays. Nothing is computed with them.
"""
