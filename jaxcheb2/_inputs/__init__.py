"""Read what users pass, or say what is wrong with it.

| File | Job |
|---|---|
| `precision` | The floating-point type that data are held in |
| `arrays` | Data and coordinates, as floating arrays |
| `options` | Counts, degrees and tolerances |
| `containers` | Masks, dates and units, of pandas, xarray, astropy and pint |
| `labels` | The order of labelled axes, of pandas and xarray |

To accept another library's arrays, change `containers`, and `labels` if their axes have
names. Which type an input is converted to is decided in `precision`.
"""
