#!/bin/sh
# The budworm study, through a store of its own that is removed afterwards.
set -eu
cd "$(dirname "$0")"
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export STAGEWISE_DB="$scratch/demo.db"

quietly() {
    echo "\$ stagewise $*"
    stagewise "$@" >/dev/null
}

quietly study new budworm --scale log10 --range 1 128 --criterion LD90 --unit µg
quietly study record budworm budworm.csv
printf '$ stagewise study plan budworm --n 60\n\n'
stagewise study plan budworm --n 60
