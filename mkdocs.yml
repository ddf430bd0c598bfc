site_name: jaxcheb2
strict: true
nav:
  - Guide: index.md
  - Piecewise series: piecewise.md
  - Surrogates: surrogates.md
  - Equations: equations.md
  - API reference: api.md
  - jit, grad and vmap: transformations.md
  - Other JAX libraries: ecosystem.md
  - Accuracy and limits: accuracy.md
  - Performance: performance.md
  - Many devices: devices.md
  - The method: method.md
  - File format: file-format.md
  - From NumPy or Chebfun2: migrating.md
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
