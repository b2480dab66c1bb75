"""Evacuate a building of identical floors, coupled through two stairs and an elevator.

    python models/evacuation.py --floors 4 --method lp [--json]

Time counts in units of ten seconds and flows in people per unit. Every place where people wait is a
reservoir that costs 1 per person and unit of time, and every passage costs its transit time, so the
objective is the total time that people spend inside.
"""

import argparse
import json
import math

import phflow

WAITING = {"cost": 1, "final": 0}
ROOMS = {"office": 24, "lab": 12}  # people on each floor
STAIR_RATE = {"east": 6, "west": 4}
ELEVATOR_RATE = 2


def passage(capacity, transit):
    return {"capacity": capacity, "transit": transit, "cost": transit}


def floor_plan():
    """One floor: two rooms open on a corridor, which leads to two landings and the elevator's lobby."""
    floor = phflow.Network("floor")
    floor.add_node("corridor", reservoir=WAITING | {"capacity": 15})
    for room, people in ROOMS.items():
        floor.add_node(room, reservoir=WAITING | {"initial": people})
        floor.add_edge(room, "corridor", **passage(6, 0))
    for stair in STAIR_RATE:
        floor.add_node(stair, reservoir=WAITING | {"capacity": 10})
        floor.add_edge("corridor", stair, **passage(8, 1))
    floor.add_node("shaft")  # nobody waits in the shaft
    floor.add_edge("corridor", "shaft", **passage(ELEVATOR_RATE, 2))
    for way_down in (*STAIR_RATE, "shaft"):
        floor.add_port(f"{way_down}_down", way_down)
        floor.add_port(f"{way_down}_up", way_down)
    return floor


def building(floors, closed=None):
    """`closed` names a stair that cannot be used."""
    rates = {way: rate for way, rate in (STAIR_RATE | {"shaft": ELEVATOR_RATE}).items() if way != closed}
    enough = math.ceil(floors * sum(ROOMS.values()) / sum(rates.values())) + 8
    tower = phflow.Network("evacuation", horizon=enough)
    tower.add_node("outside", reservoir={})
    plan = floor_plan()
    for level in range(1, floors + 1):
        tower.add_part(f"floor{level}", plan)
        for way, rate in rates.items():
            below = f"floor{level - 1}.{way}_up" if level > 1 else "outside"
            tower.join(f"floor{level}.{way}_down", below, **passage(rate, 0 if way == "shaft" else 1))
    return tower


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--floors", type=int, default=4)
    parser.add_argument("--method", default="lp", choices=["lp", "direct", "adjoint", "decomposed"])
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    arguments = parser.parse_args()
    if arguments.floors < 1:
        parser.error("a building needs at least one floor")

    def study(closed=None):
        tower = building(arguments.floors, closed)
        plan = phflow.solve(tower, arguments.method, engine="arrays", tolerance=3e-5)
        return phflow.quickest(tower, tolerance=1e-4).objective, plan

    (quickest, plan), (slower, detour) = study(), study(closed="west")
    queues = plan.stock.drop(columns="outside")
    peaks = queues.loc[:, ~queues.columns.str.endswith(tuple(ROOMS))].max().nlargest(5)
    if arguments.json:
        report = {"status": plan.status, "objective": plan.objective, "quickest": quickest}
        report |= {"method": arguments.method, "floors": arguments.floors, "queues": peaks.to_dict()}
        print(json.dumps(report | {"west_stair_closed": {"objective": detour.objective, "quickest": slower}}))
        return
    people = arguments.floors * sum(ROOMS.values())
    print(f"{people} people on {arguments.floors} floors, by method {arguments.method}")
    print(f"quickest evacuation:       {10 * quickest:.0f} s")
    print(
        f"least total time inside:   {plan.objective:.1f} ({10 * plan.objective / people:.0f} s per person)"
    )
    more = detour.objective / plan.objective - 1
    print(f"without the west stair:    {10 * slower:.0f} s, and {more:.0%} more time inside")
    print("\nlongest queues outside the rooms, in this plan:")
    for place, peak in peaks.items():
        print(f"  {place:18} {peak:5.1f} people at {10 * queues[place].idxmax():.0f} s")


if __name__ == "__main__":
    main()
