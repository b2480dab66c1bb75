"""Seeded networks for the benchmarks and the tests."""

import numpy as np

import phflow


def random_arrays(edges, seed=0):
    """Eight edges per node, as in NETGEN-8. A dear ring that can carry everything keeps it feasible."""
    rng = np.random.default_rng(seed)
    nodes = edges // 8
    ends = max(int(nodes**0.5), 1)
    ring = rng.permutation(nodes)
    tail = np.append(ring, rng.integers(nodes, size=edges - nodes))
    head = np.append(np.roll(ring, 1), (tail[nodes:] + rng.integers(1, nodes, size=edges - nodes)) % nodes)
    supply = np.zeros(nodes, dtype=int)
    chosen = rng.choice(nodes, 2 * ends, replace=False)
    supply[chosen[:ends]], supply[chosen[ends:]] = 1000, -1000
    capacity = np.append(np.full(nodes, 1000 * ends), rng.integers(1, 1001, edges - nodes))
    cost = np.append(np.full(nodes, 10_000), rng.integers(1, 10_001, edges - nodes))
    return {"supply": supply, "tail": tail, "head": head, "capacity": capacity, "cost": cost}


def random_network(edges, seed=0, power=None):
    """With a `power`, congestion adds between a tenth of and ten times the linear cost at a flow of 500."""
    arrays = random_arrays(edges, seed)
    share = 10 ** np.random.default_rng(seed + 1).uniform(-1, 1, edges)
    network = phflow.Network(f"random_{edges}")
    for node, supply in enumerate(arrays["supply"].tolist()):
        network.add_node(node, supply)
    for k, (tail, head, capacity, cost) in enumerate(
        zip(*(arrays[key].tolist() for key in list(arrays)[1:]), strict=True)
    ):
        congestion = power and {"coefficient": share[k] * cost / 500 ** (power - 1), "power": power}
        network.add_edge(tail, head, capacity=capacity, cost=cost, congestion=congestion)
    return network
