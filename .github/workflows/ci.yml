name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  linux:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          # `.ci/released` builds each release from its commit.
          fetch-depth: 0
      - name: Run every check, as root for the network namespaces
        run: sudo --preserve-env env "PATH=$PATH" "HOME=$HOME" .ci/run

  desktop:
    strategy:
      fail-fast: false
      matrix:
        os: [windows-latest, macos-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 90
    steps:
      - name: Keep the line ends of the frozen samples
        run: git config --global core.autocrlf false
      - uses: actions/checkout@v4
      - run: cargo test --workspace --locked --no-fail-fast
      - if: ${{ !cancelled() }}
        run: cargo run --release --locked -- demo
      - if: ${{ !cancelled() }}
        uses: actions/upload-artifact@v4
        with:
          name: nines-${{ matrix.os }}
          path: |
            target/release/nines
            target/release/nines.exe
