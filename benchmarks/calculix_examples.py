"""Four of CalculiX's own contact examples, solved by both programs.

The decks are in the `test` folder of CalculiX's source. All ask for finite deformation, so the
material is Saint Venant and Kirchhoff's, and the pressure on top follows the surface. CalculiX runs
each deck as it is, and again with stiff penalties.
"""

import argparse
import re
import shutil
import tempfile
import warnings
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from decks import run
from dolfinx import fem, mesh
from tables import cells, header

import dolfinx_mortar as dm

YOUNG, PRESSURE = 210e3, 100.0
# Poisson's ratio, and the components that each set of nodes holds.
DECKS = {
    "friction1": (0.3, {"Nfix": "xyz", "Nload": "xy"}),
    "friction2": (0.3, {"Nbigcube": "xyz", "Ndisp": "xy"}),
    "cubesmortar": (0.0, {"Nfix": "xyz", "Nfix2": "xy"}),
    "punch1": (0.0, {"Nfix": "xyz", "Nload": "xy", "Nfixx": "x"}),
}
# The later steps of friction2: where the block's foot is moved to, and the coefficient.
SLIDES = [(1.0, 0.2), (-1.0, 0.2), (1.0, 0.1)]


class Job:
    """One of the decks."""

    def __init__(self, path: Path) -> None:
        self.data = data = dm.read_assembly(path)
        poisson, held = DECKS[path.stem]
        degree, top = data.mesh.geometry.cmaps[0].degree, data.mesh.geometry.x[:, 2].max()
        self.V = fem.functionspace(data.mesh, ("Lagrange", degree, (3,)))
        self.u, v, one = fem.Function(self.V), ufl.TestFunction(self.V), ufl.Identity(3)
        F = one + ufl.grad(self.u)
        E = (F.T * F - one) / 2
        S = YOUNG / (1 + poisson) * (E + poisson / (1 - 2 * poisson) * ufl.tr(E) * one)
        loaded = mesh.locate_entities_boundary(data.mesh, 2, lambda x: np.isclose(x[2], top))
        ds = ufl.Measure("ds", data.mesh, subdomain_data=mesh.meshtags(data.mesh, 2, loaded, 1))
        pushed = PRESSURE * ufl.dot(ufl.cofac(F) * ufl.FacetNormal(data.mesh), v)
        rule = 2 * degree
        residual = ufl.inner(F * S, ufl.grad(v)) * ufl.dx(degree=rule) + pushed * ds(1, degree=rule)
        self.contacts, bcs = data.contacts, self.conditions(held)
        self.problem = dm.NonlinearProblem(
            residual, self.u, contacts=self.contacts, bcs=bcs, petsc_options_prefix="deck_"
        )

    def conditions(self, held: dict[str, str], value: float = 0.0) -> list[fem.DirichletBC]:
        """Those that give some components of some sets a value."""
        spaces = [(self.V.sub("xyz".index(k)), name) for name, axes in held.items() for k in axes]
        return [fem.dirichletbc(value, self.data.dofs(W, name), W) for W, name in spaces]

    def at(self, numbers: np.ndarray) -> np.ndarray:
        """The displacements of some of the deck's nodes."""
        dofs = [self.data.dofs(self.V, int(number))[0] for number in numbers]
        return self.u.x.array.reshape(-1, 3)[dofs]


def calculix(ccx: str, path: Path, *, stiff: bool) -> str:
    """The printout of a deck, with all displacements added to that of its first step."""
    text = path.read_text().replace("*END STEP", "*NODE PRINT,NSET=Nall\nU\n*END STEP", 1)
    if stiff:
        text = re.sub(r"(OVERCLOSURE=LINEAR\n)[\d.eE]+", r"\g<1>1.e9", text)
        text = re.sub(r"(\*FRICTION\n[\d.]+,)[\d.eE]+", r"\g<1>1.e7", text)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.inp").write_text(text)
        run(ccx, "job", folder=Path(folder))
        return Path(folder, "job.dat").read_text()


def table(printout: str, heading: str, time: int) -> np.ndarray:
    """The rows under a heading at the end of a step."""
    found = re.findall(rf"{heading}.*time +0.{time}000000E\+01\n\n((?: +\d.*\n)+)", printout)[-1]
    return np.loadtxt(found.splitlines(), ndmin=2)


def main(folder: Path, ccx: str) -> None:
    """Print the tables."""
    columns = ("Newton steps", "lowest u_z", "CalculiX", "difference", "stiff", "difference")
    header("The first step of each deck; the largest nodal difference is a share", "deck", *columns)
    jobs = {name: Job(folder / f"{name}.inp") for name in DECKS}
    for name, job in jobs.items():
        job.problem.solve()
        row = [job.problem.iterations, f"{job.u.x.array[2::3].min():.4e}"]
        for stiff in (False, True):
            nodes = table(calculix(ccx, folder / f"{name}.inp", stiff=stiff), " displacements", 1)
            error = np.abs(job.at(nodes[:, 0]) - nodes[:, 1:]).max() / np.abs(nodes[:, 1:]).max()
            row += [f"{nodes[:, 3].min():.4e}", f"{100 * error:.1f} %"]
        cells(name, *row)

    header("The later steps of friction2", "step", "pressure", "CalculiX", "shear", "CalculiX")
    job, printout = jobs["friction2"], calculix(ccx, folder / "friction2.inp", stiff=False)
    for step, (slide, friction) in enumerate(SLIDES, 2):
        job.problem.bcs = job.conditions({"Nbigcube": "xyz"}) + job.conditions(
            {"Nslav": "y"}, slide
        )
        job.contacts[0].friction = friction
        job.problem.solve()
        _, pressure, _, shear = table(printout, "contact stress", step).mean(axis=0)
        _, along, normal = job.problem.traction.x.array.reshape(-1, 3).sum(axis=0) / 4
        cells(step, *(f"{value:.3f}" for value in (normal, pressure, -along, shear)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with the decks")
    parser.add_argument("--ccx", default=shutil.which("ccx"), help="CalculiX's solver")
    warnings.filterwarnings("ignore", message=".*friction2")
    main(**vars(parser.parse_args()))
