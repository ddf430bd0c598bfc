site_name: jaxcheb2
strict: true
nav:
  - Getting started: index.md
  - Making a series:
      - Smooth functions: approximate.md
      - Piecewise series: piecewise.md
      - Costly functions: blackbox.md
      - Fitting data: fitting.md
      - Training: training.md
      - Differential equations: equations.md
      - Labels, dates and units: inputs.md
  - Using a series:
      - Computing with a series: series.md
      - Extrema and zeros: extrema-and-zeros.md
      - Plots: plots.md
      - Saving a series: saving.md
  - Working with JAX:
      - Under jit, grad and vmap: transformations.md
      - Compilation time: compilation.md
      - With other JAX libraries: ecosystem.md
      - Many devices: devices.md
  - Accuracy and speed:
      - Accuracy: accuracy.md
      - Accuracy of piecewise series: piecewise-accuracy.md
      - Accuracy of solutions: equations-accuracy.md
      - Reliability: reliability.md
      - Performance: performance.md
      - Size limits and known faults: limits.md
  - Reference:
      - API reference: api.md
      - From NumPy or Chebfun2: migrating.md
      - File formats: file-format.md
      - The method: method.md
      - Architecture: architecture.md
theme:
  name: readthedocs
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            inherited_members: true
            heading_level: 3
            members_order: source
            separate_signature: true
            show_overloads: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
            filters: ["!^_", "^__call__$"]
