name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  checks:
    name: Lint, docs and tests
    runs-on: ubuntu-latest
    timeout-minutes: 90
    # The tests start Slurm's daemons as root, and are written for Debian 12.
    container:
      image: python:3.11-bookworm
      # --init reaps the daemons that the tests stop. The separate hosts of the test cluster are
      # Linux namespaces, which need --privileged.
      options: --init --privileged
    steps:
      - uses: actions/checkout@v4
      - name: Let git read a checkout that another user owns
        run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - name: Install the CPU build of PyTorch
        run: make torch TORCH=cpu
      - name: Run the project's checks
        run: .ci/run
      - uses: actions/upload-artifact@v4
        with:
          name: manual
          path: site/
