"""Time look-ups and edits in a loop, on a small and on a large network: `python benchmarks/lookups.py`.

A ratio near 1 says that one step does not depend on the size of the network.
"""

import time

import phflow

STEPS, SMALL, LARGE = 200, 200, 20_000


def ring(count):
    net = phflow.Network()
    for v in range(count):
        net.add_node(f"v{v}", position=[v, 0])
    for v in range(count):
        net.add_edge(f"v{v}", f"v{(v + 1) % count}", cost=1 + v % 7, capacity=9)
    return net


def with_parts(count):
    net, part = phflow.Network(), ring(count // 10)
    for k in range(10):
        net.add_part(f"p{k}", part)
    return net


def with_trips(count):
    net = ring(count)
    net.add_trips({("v0", f"v{v}"): 1 for v in range(count)})
    return net


def read_and_set(net, v, e):
    net.set_edge(e, cost=2 * net.edges.at[e, "cost"])


def read_and_remove(net, v, e):
    if net.edges.at[e, "cost"] > 0:
        net.remove_edge(e)


LOOPS = {
    "edges.loc[e]": lambda net, v, e: net.edges.loc[e],
    "edges.at[e, 'cost']": lambda net, v, e: net.edges.at[e, "cost"],
    "edges.cost[e]": lambda net, v, e: net.edges.cost[e],
    "nodes.loc[v]": lambda net, v, e: net.nodes.loc[v],
    "set_node": lambda net, v, e: net.set_node(v, supply=1),
    "set_edge": lambda net, v, e: net.set_edge(e, cost=0),
    "remove_edge": lambda net, v, e: net.remove_edge(e),
    "edges.at, set_edge": read_and_set,
    "edges.at, remove_edge": read_and_remove,
}


def seconds(net, step, steps=STEPS):
    """Return the time of a loop without its first step, which may build a table or an index."""
    ids = list(zip(net.nodes.index, net.edges.index, strict=True))
    first, *others = ids[:: len(ids) // steps]
    step(net, *first)
    began = time.process_time()
    for v, e in others:
        step(net, v, e)
    return time.process_time() - began


def main():
    cases = [(make, *loop) for make in (ring, with_parts) for loop in LOOPS.items()]
    cases.append((with_trips, "trips.at[0, 'amount']", lambda net, v, e: net.trips.at[0, "amount"]))
    print(f"{STEPS} steps{'':26}{SMALL:>8,}{LARGE:>8,} edges")
    for make, name, step in cases:
        small, large = (seconds(make(count), step) for count in (SMALL, LARGE))
        print(f"{make.__name__:12}{name:23}{small:8.3f}{large:8.3f} s, ratio {large / small:.1f}")


if __name__ == "__main__":
    main()
