"""The inputs of the suites `traffic` and `commodities`, and the peers' way with them."""

import logging
import os
import time
import warnings

import numpy as np
import pandas as pd
from measuring import peak
from scipy import sparse

import phflow
from phflow.systems.structure import incidence


def city(side, zones, load=1.0, seed=0):
    """A grid of streets with a highway in every fifth line. Zones hang on it by links of zero time.

    Trips go between all zones, fewer with distance. At a `load` of 1 the mean street is half full.
    """
    draw, network = np.random.default_rng(seed), phflow.Network(f"city {side}")
    at = draw.choice(side * side, zones, replace=False)
    for zone, crossing in enumerate(at.tolist(), start=1):
        network.add_node(zone, position=np.add(divmod(crossing, side), 0.3), through=False)
    for crossing in range(side * side):
        network.add_node(zones + 1 + crossing, position=divmod(crossing, side))
    room = 0.0
    for crossing in range(side * side):
        x, y = divmod(crossing, side)
        for line, along, step in ((x, y, 1), (y, x, side)):
            if along + 1 < side:
                minutes, volume = draw.uniform(0.7, 1.3, 2) * ((0.5, 4000) if line % 5 == 2 else (1, 1000))
                jam = {"coefficient": 0.15 * minutes / volume**4 / 5, "power": 5}
                ends, room = (zones + 1 + crossing, zones + 1 + crossing + step), room + 2 * volume
                for tail, head in (ends, ends[::-1]):
                    network.add_edge(tail, head, cost=minutes, congestion=jam, design_volume=volume)
    for zone, crossing in enumerate(at.tolist(), start=1):
        for street in (crossing, crossing + (1 if (crossing + 1) % side else -1)):
            network.add_edge(zone, zones + 1 + street)
            network.add_edge(zones + 1 + street, zone)
    places, size = np.column_stack(divmod(at, side)), draw.uniform(0.5, 1.5, zones)
    distance = np.abs(places[:, None] - places).sum(axis=2)
    trips = np.outer(size, size) * np.exp(-3 * distance / side) * (distance > 0)
    trips *= load * room / 2 / (trips * distance).sum()
    network.add_trips(pd.DataFrame(trips, range(1, zones + 1), range(1, zones + 1)))
    return network


def doubled(make):
    network = make()
    network.add_trips(network.trips)
    return network


def freight(side, zones):
    """The same streets without congestion. Each takes a fifth more than it carries at the equilibrium."""
    network = city(side, zones, load=1.5)
    for edge, flow in phflow.solve(network).flow.items():
        network.set_edge(edge, congestion=None, capacity=1.2 * flow + 1)
    return network


def stats(make):
    """The seconds, the further memory and the paths of a solve to ten digits."""
    phflow.solve(city(6, 10))
    network = make()
    before, began = peak(), time.perf_counter()
    result = phflow.solve(network, tolerance=1e-10)
    assert result.status == "optimal"
    return time.perf_counter() - began, peak() - before, result.variables


def for_aequilibrae(make):
    """Its network and its matrix. They are not timed, as reading is not timed for phflow."""
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    warnings.simplefilter("ignore")
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.routing import Network

    logging.disable(logging.CRITICAL)
    network = make()
    columns, trips = network._network_data, network.trips
    edges, ids = columns.edges, np.array(columns.nodes.ids)
    volume = np.where(edges.has_nonlinear_cost, edges.design_volume, 1.0)
    minutes = np.maximum(edges.cost, 1e-9)  # it refuses a time of 0
    links = {
        "link_id": np.arange(len(edges)) + 1,
        "a_node": ids[edges.tail],
        "b_node": ids[edges.head],
        "direction": 1,
        "modes": "c",
        "time": minutes,
        "capacity": volume,
        "b": edges.coefficient * edges.power * volume ** (edges.power - 1) / minutes,
        "power": np.maximum(edges.power - 1, 1),
    }
    is_closed = columns.nodes.through == 0
    zones = ids[is_closed] if is_closed.any() else np.union1d(trips.origin, trips.destination)
    matrix, table = (
        AequilibraeMatrix(index=zones),
        trips.pivot(index="origin", columns="destination")["amount"],
    )
    matrix["trips"] = table.reindex(index=zones, columns=zones).fillna(0).to_numpy()
    return (
        edges,
        Network(pd.DataFrame(links), centroids=zones, allow_uturns=True),
        matrix,
        bool(is_closed.any()),
    )


def by_aequilibrae(problem, gap=1e-6):
    """Bi-conjugate Frank-Wolfe on one core. Returns Beckmann's objective."""
    from aequilibrae.traffic import TrafficAssignment, TrafficClass
    from aequilibrae.traffic.vdf import bpr

    edges, network, matrix, has_closed_zones = problem
    cars = TrafficClass(
        mode="c", cost="time", demand=matrix, graph_options={"block_centroid_flows": has_closed_zones}
    )
    curve = {"vdf": bpr, "name_mapping": {"alpha": "b", "beta": "power"}, "capacity_field": "capacity"}
    assignment = TrafficAssignment(
        network=network, classes=[cars], time_field="time", algorithm="bfw", **curve
    )
    links = assignment.execute(max_iterations=20_000, rgap=gap, cores=1)
    assert assignment.assignment.rgap <= gap
    flow = links["PCE_tot"].reindex(np.arange(len(edges)) + 1).fillna(0).to_numpy()
    return float(edges.cost @ flow + edges.coefficient @ flow**edges.power)


def by_edges(network):
    """HiGHS with its own settings on the LP by edges, one commodity per origin."""
    import highspy

    columns = network._network_data
    edges, count = columns.edges, len(columns.many)
    balances = sparse.kron(sparse.eye_array(count), incidence(columns))
    matrix = sparse.vstack([balances, sparse.hstack([sparse.eye_array(len(edges))] * count)]).tocsc()
    supply = np.concatenate([columns.many.supplies(k, len(columns.nodes)) for k in range(count)])
    program, highs = highspy.HighsLp(), highspy.Highs()
    program.num_row_, program.num_col_ = matrix.shape
    program.col_cost_ = np.tile(edges.cost, count)
    is_open = np.concatenate([columns.open_to(k) for k in range(count)])
    program.col_lower_, program.col_upper_ = np.zeros(len(is_open)), np.where(is_open, np.inf, 0)
    program.row_lower_ = np.append(supply, np.full(len(edges), -np.inf))
    program.row_upper_ = np.append(supply, edges.capacity)
    program.a_matrix_.start_, program.a_matrix_.index_ = matrix.indptr, matrix.indices
    program.a_matrix_.value_ = matrix.data
    highs.setOptionValue("output_flag", False)
    highs.passModel(program)
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getObjectiveValue()
