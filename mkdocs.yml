site_name: jaxsae
theme: readthedocs
strict: true
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            show_bases: false
            filters: ["!^_"]
nav:
  - index.md
  - idea.md
  - Tutorials:
      - tutorials/first-steps.md
      - tutorials/release.md
      - tutorials/clustered-survey.md
      - tutorials/published-estimates.md
      - tutorials/poverty-map.md
      - tutorials/area-weights.md
      - tutorials/simulation.md
  - Guides:
      - choosing.md
      - publishing.md
      - offices.md
      - bayes.md
      - unmet-constraints.md
      - weights.md
      - files.md
      - from-r.md
      - studies.md
  - Methods and evidence:
      - method.md
      - census.md
      - published.md
      - performance.md
      - sources.md
  - Reference:
      - reference.md
      - methods.md
      - flags.md
      - api/estimators.md
      - api/constraints.md
      - api/results.md
      - api/hb.md
      - api/report.md
      - api/simulate.md
  - For contributors:
      - samplers.md
      - architecture.md
      - adding-an-estimator.md
