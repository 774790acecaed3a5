site_name: jaxsurv
strict: true
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
exclude_docs: "*.py"
extra_css: [style.css]
markdown_extensions: [tables, fenced_code]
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
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            filters: ["!^_"]
            docstring_options: { warn_missing_types: false }
nav:
  - Start here: index.md
  - Tutorials:
      - tutorials/trial.md
      - tutorials/prognosis.md
      - tutorials/fleet.md
      - tutorials/own-model.md
  - Using it:
      - choosing.md
      - data.md
      - files.md
      - predicting.md
      - questions.md
      - terms.md
      - strata-and-clusters.md
      - prediction-models.md
      - uncertainty.md
      - comparing.md
      - competing-risks.md
      - states.md
      - life-tables.md
      - fleets.md
      - life-tests.md
      - command.md
      - saving.md
      - troubleshooting.md
      - from-lifelines-or-r.md
      - upgrading.md
  - Methods:
      - methods/mixture.md
      - methods/spline.md
      - methods/stute.md
      - methods/turnbull.md
      - methods/nbu.md
      - methods/classical.md
  - Evidence:
      - validation.md
      - calibration.md
      - papers.md
      - performance.md
  - Building on it:
      - extending.md
      - architecture.md
  - Reference:
      - api/functions.md
      - api/results.md
      - api/bayes.md
      - api/core.md
