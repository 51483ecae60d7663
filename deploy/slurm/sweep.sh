#!/bin/bash
# Runs `quench sweep` as a Slurm job array, and then makes its table in one more job.
#
# Usage: sweep.sh [SBATCH_OPTION...] -- SCENARIO --out DIR [SWEEP_OPTION...]
# Every node must see this folder, and `quench` under the same path. QUENCH names another program.
set -euo pipefail
quench=$(command -v "${QUENCH:-quench}") || { echo "quench is not on PATH; set QUENCH to its path" >&2; exit 2; }

# Slurm runs a copy of this script, with one of these two words as its first argument.
case ${1:-} in
task)
    runs=$2 tasks=$3
    shift 3
    status=0
    for ((run = SLURM_ARRAY_TASK_ID; run < runs; run += tasks)); do
        "$quench" sweep "$@" --point "$run" || status=$?
    done
    exit $status
    ;;
table)
    shift
    exec "$quench" sweep "$@"
    ;;
esac

options=()
while [ $# -gt 0 ] && [ "$1" != -- ]; do
    options+=("$1")
    shift
done
if [ $# -lt 2 ] || ! printf '%s\n' "$@" | grep -Eq '^--out(=|$)'; then
    echo "Usage: $0 [SBATCH_OPTION...] -- SCENARIO --out DIR [SWEEP_OPTION...]" >&2
    exit 2
fi
shift

# An array has a largest size, so a task may make several runs.
runs=$("$quench" sweep "$@" --count-runs)
limit=$(scontrol show config | awk '$1 == "MaxArraySize" { print $3 }')
tasks=$((runs < limit ? runs : limit))
export QUENCH=$quench
submit() { sbatch --parsable --export=ALL --cpus-per-task=1 "${options[@]}" "$@" | cut -d';' -f1; }
array=$(submit --job-name=quench-sweep --array="0-$((tasks - 1))" "$0" task "$runs" "$tasks" "$@")
table=$(submit --job-name=quench-table --dependency="afterok:$array" --kill-on-invalid-dep=yes "$0" table "$@")
echo "Job $array makes $runs runs in $tasks tasks, and then job $table makes the table."
