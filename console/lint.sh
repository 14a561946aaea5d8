#!/usr/bin/env bash
# Formats, lints and type-checks the console's scripts, after installing the tools. It needs Node.js and npm.
# Usage: console/lint.sh [--write]
set -euo pipefail
cd "$(dirname "$0")"

tools=$(realpath -m "${CARGO_TARGET_DIR:-../target}/lint")
npm install --silent --no-audit --no-fund --prefix "$tools" eslint@10 @eslint/js@10 globals@17 prettier@3 typescript@7
export NODE_PATH=$tools/node_modules PATH=$tools/node_modules/.bin:$PATH
prettier --log-level warn --print-width 120 "${1:---check}" web/*.js
eslint --max-warnings 0 web
tsc
