name: test

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  linux:
    name: Linux ${{ matrix.processor }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - { processor: x86-64, runner: ubuntu-24.04, node: 20 }
          # fuse-native has no build for arm64, and fuse-napi needs Node.js 22.
          - { processor: arm64, runner: ubuntu-24.04-arm, node: 22 }
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-node@v4
        with:
          node-version: ${{ matrix.node }}
          cache: npm
      - run: scripts/test

  macos:
    name: macOS, without mounts
    runs-on: macos-15
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-node@v4
        with:
          node-version: 22
          cache: npm
      # The FUSE bindings' install scripts need macFUSE, which a runner cannot load.
      - run: npm ci --ignore-scripts
      - run: npm run test:portable
