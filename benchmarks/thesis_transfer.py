"""Tables 5.6, 5.7, 6.9 and a row of A.1 to A.8 of Dickopf's thesis; published values in brackets.

Norms are sampled as in the thesis, over random functions that vanish on the boundary. The meshes
are Gmsh's, of about the same sizes.
"""

import argparse
from functools import cache, partial

import meshes
from dolfinx import fem
from solvers import report
from systems import build, everywhere
from tables import header, row
from thesis_multigrid import Experiment, coarse_balls

import dolfinx_mortar as dm

#: Nodes of the balls B1 to B15.
NODES = (151, 325, 520, 882, 1896, 2678, 3970, 6162, 9228, 14388, 17647, 23046, 33067, 36868, 47348)
OPERATORS = {
    name: partial(dm.Transfer, method=name.split()[0], outside="extrapolate", degree=degree)
    for name, degree in [
        ("l2", None),
        ("pseudo_l2", None),
        ("interpolation", None),
        ("clement 2", 2),
        ("lumped_l2", None),
        ("clement 1", 1),
        ("clement 0", 0),
        ("diagonal_l2", None),
    ]
}
# Distances from B5 to B10, relative to the norm of the row's operator, in hundredths.
DISTANCES = {
    ("5.6", "H1"): [
        (0, 15, 32, 32, 48, 56, 58, 67),
        (16, 0, 23, 25, 43, 51, 54, 76),
        (40, 26, 0, 24, 41, 46, 52, 103),
        (43, 31, 26, 0, 28, 35, 40, 110),
        (79, 66, 54, 34, 0, 27, 16, 150),
        (100, 85, 67, 47, 30, 0, 31, 180),
        (106, 91, 76, 55, 18, 31, 0, 180),
        (44, 46, 54, 54, 60, 66, 65, 0),
    ],
    ("5.7", "L2"): [
        (0, 8, 22, 22, 34, 41, 41, 98),
        (9, 0, 16, 17, 29, 36, 37, 103),
        (25, 18, 0, 13, 23, 28, 30, 124),
        (26, 19, 13, 0, 17, 23, 25, 128),
        (44, 37, 26, 18, 0, 15, 9, 150),
        (57, 49, 34, 27, 16, 0, 14, 169),
        (56, 49, 36, 29, 10, 14, 0, 165),
        (51, 52, 56, 56, 60, 63, 62, 0),
    ],
}
# H1 norms from B5 to B2, ..., B15, in hundredths.
STABILITY = {
    "A.1 interpolation": (36, 42, 49, 100, 64, 67, 70, 74, 77, 78, 79, 83, 84, 85),
    "A.2 l2": (35, 44, 55, 100, 80, 87, 91, 94, 96, 96, 97, 98, 98, 99),
    "A.3 pseudo_l2": (33, 43, 51, 100, 72, 78, 82, 85, 88, 90, 91, 93, 94, 94),
    "A.4 clement 0": (13, 16, 22, 38, 36, 41, 47, 53, 58, 61, 63, 69, 70, 72),
    "A.5 clement 1": (11, 13, 17, 27, 30, 36, 42, 48, 53, 56, 58, 65, 66, 68),
    "A.6 clement 2": (20, 25, 33, 57, 51, 56, 62, 67, 71, 73, 75, 79, 80, 81),
    "A.7 lumped_l2": (13, 16, 22, 38, 36, 41, 47, 53, 58, 61, 63, 69, 70, 72),
    "A.8 diagonal_l2": (31, 40, 53, 96, 90, 104, 118, 132, 146, 151, 159, 172, 174, 180),
}
TRUNCATIONS = (0.01, 0.05, 0.1, 0.2)
# Operator complexities for those truncations, by the nodes of the fine ball, in hundredths.
TABLE_6_9 = {
    17647: {
        "interpolation": (148, 145, 141, 134),
        "lumped_l2": (183, 161, 151, 139),
        "diagonal_l2": (183, 161, 151, 139),
        "clement 0": (198, 170, 157, 143),
        "clement 1": (197, 170, 158, 144),
        "clement 2": (190, 154, 145, 135),
        "pseudo_l2": (201, 156, 141, 132),
    },
    127787: {
        "interpolation": (149, 146, 142, 135),
        "lumped_l2": (191, 166, 154, 140),
        "diagonal_l2": (191, 166, 154, 140),
        "clement 0": (208, 177, 162, 145),
        "clement 1": (207, 176, 161, 145),
        "clement 2": (199, 157, 147, 135),
        "pseudo_l2": (211, 160, 142, 132),
    },
}


@cache
def ball(number: int) -> fem.FunctionSpace:
    """Linear elements on the thesis's ball of that number."""
    return fem.functionspace(meshes.ball(NODES[number - 1]), ("Lagrange", 1))


def _shares(hundredths: tuple[int, ...]) -> list[float]:
    return [value / 100 for value in hundredths]


def distances(samples: int) -> None:
    """Tables 5.6 and 5.7, and the exact norms beside the sampled ones."""
    operators = {name: make(ball(5), ball(10)) for name, make in OPERATORS.items()}
    for (table, norm), published in DISTANCES.items():
        between = cache(
            lambda a, b, norm=norm: operators[a].distance(operators[b], norm, samples=samples)
        )
        header(f"Table {table}, {norm}", "", *operators)
        for (name, operator), values in zip(operators.items(), published, strict=True):
            size = operator.norm(norm, samples=samples)
            measured = [
                between(*sorted([name, other])) / size if other != name else 0
                for other in operators
            ]
            row(name, measured, _shares(values), digits=2)
    header("H1 norms from B5 to B10", "", "sampled", "exact")
    for name, operator in operators.items():
        report(
            f"| {name} | {operator.norm('H1', samples=samples):.2f} | {operator.norm('H1'):.2f} |"
        )


def stability(samples: int) -> None:
    """The rows of B5 in tables A.1 to A.8."""
    header("H1 norms from B5", "table", *(f"B{k}" for k in range(2, 16)))
    for label, published in STABILITY.items():
        make = OPERATORS[label.partition(" ")[2]]
        norms = [make(ball(5), ball(k)).norm("H1", samples=samples) for k in range(2, 16)]
        row(label, norms, _shares(published), digits=2)


def prolongations(largest: int) -> None:
    """Table 6.9, with the rate of CG with V(2,2) that each hierarchy gives."""
    for nodes in (n for n in TABLE_6_9 if n <= largest):
        system, coarse = (
            build(meshes.ball(nodes), "poisson", everywhere),
            coarse_balls(nodes, nested=True),
        )
        header(
            f"Table 6.9, {nodes:,} nodes: complexity by truncation",
            "",
            *map(str, TRUNCATIONS),
            "rates",
        )
        for name, published in TABLE_6_9[nodes].items():
            made: dict[tuple[int, int], dm.Transfer] = {}

            def make(
                V: fem.FunctionSpace, W: fem.FunctionSpace, name: str = name, made: dict = made
            ) -> dm.Transfer:
                key = (id(V.mesh), id(W.mesh))
                return made[key] if key in made else made.setdefault(key, OPERATORS[name](V, W))

            runs = [
                Experiment(system, coarse, transfer=make, truncation=t).smooth(2)
                for t in TRUNCATIONS
            ]
            rates = ", ".join(f"{run.rate('cg'):.3f}" for run in runs)
            row(
                name,
                [run.hierarchy.operator_complexity for run in runs],
                _shares(published),
                digits=2,
                more=rates,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", choices=["5", "A", "6.9"], help="by default, all")
    parser.add_argument("--samples", type=int, default=200, help="random functions for each norm")
    parser.add_argument("--largest", type=int, default=10**6, help="most nodes in table 6.9")
    arguments = parser.parse_args()
    tables = {
        "5": partial(distances, arguments.samples),
        "A": partial(stability, arguments.samples),
        "6.9": partial(prolongations, arguments.largest),
    }
    for name in arguments.tables or tables:
        tables[name]()
