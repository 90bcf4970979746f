site_name: jaxfish
theme: readthedocs
nav:
  - index.md
  - solving.md
  - failures.md
  - uncertainty.md
  - calibration.md
  - assessment.md
  - simulator.md
  - fleets.md
  - models.md
  - corrections.md
  - commands.md
  - files.md
  - api.md
  - performance.md
  - architecture.md
