"""The figures of Cangemi, Woldiger, Levy and Hamo (2025), simulated.

Each function returns an object with ``figure``, ``data`` and ``save(stem)``. ``FIGURES`` maps
the names that ``qutip-qif paper`` takes to the functions. A panel draws into ``figure=``, if given.

Examples
--------
>>> data = qif.paper.fig2b().data
>>> round(float(data.z.idxmin()), 1)
1.4
"""

from collections.abc import Callable

from .common import Reproduction
from .flexibility import fig3a, fig3b, fig3c, fig3d, fig3e, fig3f
from .pages import fig2, fig3, fig4
from .response import fig2a, fig2b, fig2c, fig2d, fig2e, fig2f, figs1, figs2
from .robustness import fig4a, fig4b

__all__ = [
    "FIGURES",
    "fig2",
    "fig2a",
    "fig2b",
    "fig2c",
    "fig2d",
    "fig2e",
    "fig2f",
    "fig3",
    "fig3a",
    "fig3b",
    "fig3c",
    "fig3d",
    "fig3e",
    "fig3f",
    "fig4",
    "fig4a",
    "fig4b",
    "figs1",
    "figs2",
]

FIGURES: dict[str, Callable[[], Reproduction]] = {
    name.removeprefix("fig"): globals()[name] for name in __all__[1:]
}
