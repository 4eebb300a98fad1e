"""The commands of `lmpc cluster`."""

from typing import Annotated

from typer import Option, Typer

from lmpc_dist.cli import terminal

app = Typer(no_args_is_help=True, help="Manage a Ray cluster on this machine, on loopback only.")


@app.command()
def up(
    nodes: Annotated[int, Option(metavar="K", help="Worker nodes, besides the head.")] = 2,
    cpus: Annotated[
        int | None, Option(metavar="C", help="CPUs a worker node. Default: an equal share.")
    ] = None,
) -> None:
    """Start a head and worker nodes."""
    from lmpc_dist.runtime.ray import local_cluster

    terminal.note(f"Starting a head and {nodes} worker node(s)...")
    cluster = local_cluster.up(nodes, cpus)
    terminal.say(f"A cluster is up at {cluster.address}. Join it with --address local-cluster.")


@app.command()
def status() -> None:
    """List the nodes. Exits with status 1 if no cluster is up."""
    from lmpc_dist.runtime.ray import local_cluster

    cluster = local_cluster.running()
    rows = [["node", "role", "CPUs", "state"]]
    for node in cluster.nodes():
        role = "head" if "node:__internal_head__" in node["Resources"] else "worker"
        cpus = f"{node['Resources'].get('CPU', 0):g}"
        rows.append([node["NodeID"][:8], role, cpus, "alive" if node["Alive"] else "dead"])
    terminal.say(f"local-cluster is up at {cluster.address}")
    terminal.table(rows)


@app.command()
def down() -> None:
    """End the processes that `up` started, and no others."""
    from lmpc_dist.runtime.ray import local_cluster

    terminal.say("The cluster is down." if local_cluster.down() else "No cluster was up.")
