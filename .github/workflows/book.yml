name: book

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 3 1 * *" # the full run, monthly
  workflow_dispatch:
    inputs:
      full:
        description: Also solve every row, and compare it with book/results
        type: boolean
        default: false

permissions:
  contents: read

env:
  BILEVEL_REPOSITORY: ${{ github.server_url }}/${{ github.repository }}

jobs:
  build:
    runs-on: ubuntu-latest
    timeout-minutes: 45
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
    timeout-minutes: 30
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
      - run: python scripts/book.py --check

  publish:
    if: github.ref == 'refs/heads/main' && github.event_name != 'pull_request'
    needs: build
    runs-on: ubuntu-latest
    permissions: { pages: write, id-token: write }
    environment: github-pages
    steps:
      - uses: actions/deploy-pages@v5

  share:
    if: inputs.full || github.event_name == 'schedule'
    strategy:
      fail-fast: false
      matrix: { number: [1, 2, 3, 4] }
    runs-on: ubuntu-latest
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with: { python-version: "3.11" }
      - name: Take up what an earlier attempt of this job solved
        if: github.run_attempt != '1'
        continue-on-error: true
        uses: actions/download-artifact@v7
        with:
          name: share-${{ matrix.number }}
          path: build/bilevel-cases
      - run: python scripts/book.py --full --shard ${{ matrix.number }}/${{ strategy.job-total }}
        timeout-minutes: 110
      - if: always()
        uses: actions/upload-artifact@v7
        with:
          name: share-${{ matrix.number }}
          path: build/bilevel-cases
          overwrite: true

  join:
    needs: share
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with: { python-version: "3.11" }
      - uses: actions/download-artifact@v7
        with:
          pattern: share-*
          merge-multiple: true
          path: build/bilevel-cases
      - run: python scripts/book.py --full --join
      - if: always()
        uses: actions/upload-artifact@v7
        with:
          name: full-run
          path: |
            build/bilevel-cases
            book/_build/html
