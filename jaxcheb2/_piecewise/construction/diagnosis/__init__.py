"""Recognition of errors that splitting cannot cure, and the messages of failure.

Without these tests, noise or a pole would draw patches until the limit was reached, and
the user would be told to raise it. With them the construction stops early, and names
the true cause.

| File | Job |
|---|---|
| `incurable` | Before a split: mark the patches that are noise, or too narrow to cut |
| `poles` | In each generation: find a patch on which f is unbounded |
| `messages` | The reasons for stopping, and the place, cause and remedy of a failure |

What counts as noise is decided in `incurable`, from the measurements of `noise/`.
"""
