name: book

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:
    inputs:
      full:
        description: Recompute book/results first
        type: boolean
        default: false

permissions:
  contents: read

env:
  BILEVEL_REPOSITORY: ${{ github.server_url }}/${{ github.repository }}

jobs:
  build:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with: { python-version: "3.11" }
      - run: bash .ci/run
      - uses: actions/upload-pages-artifact@v5
        with: { path: book/_build/html }

  other-systems:
    strategy:
      fail-fast: false
      matrix: { os: [windows-latest, macos-latest] }
    runs-on: ${{ matrix.os }}
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with: { python-version: "3.11" }
      - run: pip install -c constraints.txt .
      - run: python tests/release/program.py sweep

  conda:
    runs-on: ubuntu-latest
    timeout-minutes: 20
    defaults:
      run: { shell: "bash -el {0}" }
    steps:
      - uses: actions/checkout@v7
      - uses: conda-incubator/setup-miniconda@v4
        with:
          miniforge-version: latest
          environment-file: environment.yml
          activate-environment: bilevel
      - run: ipopt --version && pip install pytest hypothesis
      # This uses the ipopt on the PATH. Only PyPI's CasADi brings a cbc.
      - run: pytest tests/test_solvers.py -k "not cbc"

  publish:
    if: github.ref == 'refs/heads/main' && github.event_name != 'pull_request'
    needs: build
    runs-on: ubuntu-latest
    permissions: { pages: write, id-token: write }
    environment: github-pages
    steps:
      - uses: actions/deploy-pages@v5

  full:
    if: inputs.full
    runs-on: ubuntu-latest
    timeout-minutes: 360
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with: { python-version: "3.11" }
      - run: python scripts/book.py --full
      - uses: actions/upload-artifact@v7
        with:
          name: full-run
          path: |
            book/results
            book/_build/html
