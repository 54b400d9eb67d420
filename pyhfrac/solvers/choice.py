"""Which kind of `System` a problem gets."""

from contextlib import suppress

from ..assembly.ewald.plan import faster_plan
from ..assembly.ewald.short_range import FacetsTooClose
from ..laplacian import FractionalLaplacian, space_of
from .distributed.system import SpreadSystem
from .distributed.team import Team
from .ewald import EwaldSystem
from .system import System

PRODUCTS_PER_SOLVE = 8  # about, with a definite matrix


def new_system(
    operator: FractionalLaplacian,
    tol: float,
    format: str,
    team: Team | None,
    *,
    progress: bool,
    plain_only: bool,
    products: float = PRODUCTS_PER_SOLVE,
) -> System:
    """A `System` on the ranks of `team`, or in this process alone. `format` is one from `fitting_format`.

    Ewald's method has the shorter set-up and H² the faster product, so "auto" needs a guess of the number of products.
    """
    if team is not None:
        return SpreadSystem(team, operator, tol, progress=progress)
    if format == "auto":
        plan = faster_plan(space_of(operator), operator.s, tol, products)
        if plan is not None:
            with suppress(FacetsTooClose):
                return EwaldSystem(operator, plan, progress=progress)
        # Otherwise its facets would be held beside the H²-matrix.
        del plan
        format = "h2"
    return System(operator, tol, format, progress=progress, plain_only=plain_only)
