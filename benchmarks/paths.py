"""Time path generation with lower bounds, negative costs, and commodities with several sources and sinks.

    python benchmarks/paths.py [instance ...]

Each instance is solved as it is and in variants. A row gives the seconds of processor time, and their ratio
to those of the instance as it is. The published instances are read from $PHFLOW_SHARED/instances.
"""

import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import roads

import phflow

TIME_LIMIT = float(os.environ.get("PHFLOW_TIME_LIMIT", "60"))


def published(name):
    return lambda: phflow.read(Path(os.environ["PHFLOW_SHARED"], "instances", name))


INSTANCES = {
    "grid7": (published("commodities/grid7"), "lp"),
    "planar100": (published("commodities/planar100"), "lp"),
    "freight": (lambda: roads.freight(14, 40), "lp"),
    "sioux-lp": (published("tntp/SiouxFalls_net.tntp"), "lp"),
    "anaheim-lp": (published("tntp/Anaheim_net.tntp"), "lp"),
    "sioux": (published("tntp/SiouxFalls_net.tntp"), "adjoint"),
    "anaheim": (published("tntp/Anaheim_net.tntp"), "adjoint"),
    "barcelona": (published("tntp/Barcelona_net.tntp"), "adjoint"),
    "city": (lambda: roads.city(20, 60), "adjoint"),
}


def changed(network, flow, change, count=3):
    """Apply `change(edge, flow)` to some edges between through nodes that are in use, but far from full."""
    edges, columns, network = network.edges, network._network_data, network.copy()
    is_inner = (columns.nodes.through[columns.edges.tail] * columns.nodes.through[columns.edges.head]) > 0
    fit = edges.index[is_inner & (flow > 0) & (flow < 0.85 * edges.capacity.fillna(np.inf))]
    for edge in np.random.default_rng(0).permutation(len(fit))[:count]:
        network.set_edge(fit[edge], **change(edges.loc[fit[edge]], flow[fit[edge]]))
    return network


def merged(network, size):
    """Merge the trips of every `size` origins into one commodity: any of them may serve any destination."""
    trips, twin = network.trips, phflow.from_frames(network.edges, network.nodes, trips=network.trips[:0])
    origins = trips.origin.unique()
    for first in range(0, len(origins), size):
        own = origins[first : first + size]
        some = trips[trips.origin.isin(own) & ~trips.destination.isin(own)]
        supply = some.groupby("origin").amount.sum().to_dict()
        twin.add_commodity(f"k{first}", supply | (-some.groupby("destination").amount.sum()).to_dict())
    return twin


def variants(network, flow):
    def rewarded(edge, x):
        return {"cost": -edge.cost, "capacity": min(3 * x, edge.capacity)}

    def raised(factor):
        return lambda edge, x: {"lower": min(factor * x, edge.capacity)}

    yield "3 slack lower bounds", changed(network, flow, raised(0.5))
    yield "3 binding lower bounds", changed(network, flow, raised(1.15))
    yield "3 far lower bounds", changed(network, flow, raised(3))
    yield "30 binding lower bounds", changed(network, flow, raised(1.15), 30)
    yield "3 negative costs", changed(network, flow, rewarded)
    yield "2 origins merged", merged(network, 2)
    yield "8 origins merged", merged(network, 8)


def timed(network, method):
    """Return the result and the least time of up to three runs."""
    times = []
    while len(times) < 3 and sum(times) < 1:
        began = time.process_time()
        result = phflow.solve(network, method, engine="arrays", time_limit=TIME_LIMIT)
        times.append(time.process_time() - began)
    return result, min(times)


def main(names):
    warnings.simplefilter("ignore")
    for name in names or INSTANCES:
        make, method = INSTANCES[name]
        network = make()
        plain, usual = timed(network, method)
        print(f"{name:11}{'as it is':24}{usual:7.2f} s        {plain.iterations:4} rounds  {plain.status}")
        for label, variant in variants(network, plain.flow):
            try:
                result, seconds = timed(variant, method)
            except phflow.InfeasibleError:
                print(f"{name:11}{label:24} infeasible")
                continue
            figures = f"{seconds:7.2f} s {seconds / usual:5.1f}x {result.iterations:4} rounds"
            print(f"{name:11}{label:24}{figures}  {result.status} {result.solver} {result.objective:.7g}")


if __name__ == "__main__":
    main(sys.argv[1:])
