site_name: jackreg
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false}
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            filters: ["!^_"]
nav:
  - index.md
  - choosing.md
  - regression.md
  - existing-models.md
  - other-packages.md
  - groups.md
  - functions.md
  - jewls.md
  - any-statistic.md
  - ranks.md
  - dask.md
  - performance.md
  - calibration.md
  - formulas.md
  - equivalents.md
  - limits.md
  - api.md
  - development.md
