#!/usr/bin/env bash
# Runs one Ray node in the foreground, until it gets SIGTERM or Ctrl-C.
#
#   node.sh head   THIS_HOST           [options of `ray start`]
#   node.sh worker THIS_HOST HEAD_HOST [options of `ray start`]
#
# Every node needs the same lmpc_dist on its PATH, and the same RAY_AUTH_TOKEN.
set -euo pipefail
usage="usage: node.sh head THIS_HOST | node.sh worker THIS_HOST HEAD_HOST"
: "${RAY_AUTH_TOKEN:?set it to the same secret on every node}"
port=${LMPC_PORT:-6379}

case ${1:-} in
    head) options=(--node-ip-address="${2:?$usage}" --head --port="$port" --include-dashboard=false)
        shift 2 ;;
    worker) options=(--node-ip-address="${2:?$usage}" --address="${3:?$usage}:$port")
        shift 3 ;;
    *) echo "$usage" >&2
        exit 2 ;;
esac

# Ray has tokens from 2.52, and before 2.61 it uses one only when told to.
export RAY_AUTH_MODE=${RAY_AUTH_MODE:-token}
version=$(ray --version | awk '{ print $NF }')
if ! printf '2.52\n%s\n' "$version" | sort --version-sort --check=quiet; then
    echo "Ray $version has no tokens, so anyone could use this node. Install 2.52 or later." >&2
    exit 2
fi

# Ray sends no usage report, and this file in its HOME keeps it from asking cloud metadata services.
export RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=disabled
export XDG_CACHE_HOME=${XDG_CACHE_HOME:-$HOME/.cache} PYTHONUSERBASE=${PYTHONUSERBASE:-$HOME/.local}
export HOME=$XDG_CACHE_HOME/lmpc_dist/ray-home
mkdir -p "$HOME"
echo '{}' > "$HOME/ray_bootstrap_config.yaml"

exec ray start --block --disable-usage-stats "${options[@]}" "$@"
