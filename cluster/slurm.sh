#!/usr/bin/env bash
# Runs an lmpc command on every core of a Slurm allocation. From the checkout, with lmpc on PATH:
#
#   sbatch --nodes=4 cluster/slurm.sh run paper -R 1e8 --out runs/large
#
# Submit it again to resume after the time limit. --mem=0 asks for all of each node's memory.
#SBATCH --job-name=lmpc
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=04:00:00
set -euo pipefail

RAY_AUTH_TOKEN=$(python3 -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=${RAY_AUTH_MODE:-token} LMPC_PORT=${LMPC_PORT:-6379}
mapfile -t hosts < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
address_of() { getent ahostsv4 "$1" | awk 'NR == 1 { print $1 }'; }
head=$(address_of "${hosts[0]}")  # this script, and so the coordinator, runs on that host too

# A node is one task. Bound, all its workers might share the one core that Slurm gives a task.
start() {
    srun --nodes=1 --ntasks=1 --cpu-bind=none --nodelist="$1" \
        "$SLURM_SUBMIT_DIR/cluster/node.sh" "${@:2}" &
}

wait_for_nodes() {
    python3 - "$head:$LMPC_PORT" "$1" <<'PYTHON'
import sys, time
import ray

ray.init(address=sys.argv[1], logging_level="error")
deadline = time.monotonic() + 600
while len(ray.nodes()) < int(sys.argv[2]):
    if time.monotonic() > deadline:
        sys.exit("Not every node joined within ten minutes.")
    time.sleep(1)
PYTHON
}

start "${hosts[0]}" head "$head"
wait_for_nodes 1
for host in "${hosts[@]:1}"; do
    start "$host" worker "$(address_of "$host")" "$head"
done
wait_for_nodes "${#hosts[@]}"

# Slurm ends the nodes' job steps when this script ends.
lmpc "$@" --address "$head:$LMPC_PORT"
