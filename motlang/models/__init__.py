"""Ready-made applications, each a few lines of the language."""

from typing import TYPE_CHECKING

from motlang.lazy import exporter

if TYPE_CHECKING:
    from motlang.models.barycenters import barycenter
    from motlang.models.fluids import euler_flow
    from motlang.models.images import image_barycenter, rasterize
    from motlang.models.matrices import balance, min_mean_cycle
    from motlang.models.networks import reliability
    from motlang.models.projection import project
    from motlang.models.risk import expected_shortfall, value_at_risk, worst_case_return
    from motlang.models.two_marginals import matching, transport

_MODULES = {
    "motlang.models.fluids": "euler_flow",
    "motlang.models.barycenters": "barycenter",
    "motlang.models.images": "image_barycenter rasterize",
    "motlang.models.networks": "reliability",
    "motlang.models.risk": "expected_shortfall value_at_risk worst_case_return",
    "motlang.models.projection": "project",
    "motlang.models.two_marginals": "matching transport",
    "motlang.models.matrices": "balance min_mean_cycle",
}
__all__ = [
    "balance",
    "barycenter",
    "euler_flow",
    "expected_shortfall",
    "image_barycenter",
    "matching",
    "min_mean_cycle",
    "project",
    "rasterize",
    "reliability",
    "transport",
    "value_at_risk",
    "worst_case_return",
]
__getattr__ = exporter(__name__, _MODULES)


def __dir__() -> list[str]:
    return __all__
