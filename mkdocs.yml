# The website of the manual, which `make docs` builds into site/.
site_name: srdbm
site_description: Train, evaluate and register MRI super-resolution models on a Slurm cluster
use_directory_urls: false # so that the pages also open from disk
exclude_docs: tools/
not_in_nav: repository/
hooks: [docs/tools/site_hooks.py]

theme:
  name: material
  font: false # fetch nothing from the internet
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The same anchors as GitHub gives to headings.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Getting started:
      - getting-started/installation.md
      - getting-started/tutorial.md
      - getting-started/first-slurm-job.md
  - How-to guides:
      - how-to/prepare.md
      - how-to/grow-a-store.md
      - how-to/plan.md
      - how-to/train.md
      - how-to/plugins.md
      - how-to/checkpoints.md
      - how-to/stop-early.md
      - how-to/extend.md
      - how-to/repeat.md
      - how-to/sweep.md
      - how-to/evaluate.md
      - how-to/compare.md
      - how-to/other-tools.md
      - how-to/registry.md
      - how-to/predict.md
      - how-to/selfcheck.md
      - how-to/outputs.md
      - how-to/cluster.md
      - how-to/monitor.md
      - how-to/mlflow.md
      - how-to/gpus.md
      - how-to/scaling.md
      - how-to/ladder.md
      - how-to/clean.md
      - how-to/scripting.md
  - Concepts:
      - concepts/models.md
      - concepts/bridge.md
      - concepts/3d-models.md
      - concepts/baselines.md
      - concepts/store.md
      - concepts/metrics.md
      - concepts/reproducibility.md
  - Reference:
      - reference/commands.md
      - reference/settings.md
      - reference/site-profile.md
      - reference/python-api.md
      - reference/input-data.md
      - reference/formats.md
      - reference/benchmarks.md
      - reference/scaling-ladders.md
      - reference/speed.md
      - repository/srdbm_dist/builtin/README.md
      - reference/limits.md
      - reference/compatibility.md
      - reference/glossary.md
  - Development:
      - repository/CONTRIBUTING.md
      - architecture.md
