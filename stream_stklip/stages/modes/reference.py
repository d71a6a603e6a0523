"""A basis learnt on a reference star, made ready for another (RDI)."""

from dataclasses import replace

from stream_stklip.errors import StklipError
from stream_stklip.result import Result
from stream_stklip.stages.modes.basis import Basis
from stream_stklip.stages.plan import Plan


def reference_basis(plan: Plan, reference: Result) -> Basis:
    basis = Basis.of_result(reference)
    if basis is None:
        raise StklipError("--reference holds no basis: its run had no valid frame")
    attrs = reference.attrs
    field = "{1} x {0} pixels from {2},{3}".format
    for name, theirs, ours in (
        (
            "--roi",
            field(*reference.good.shape, attrs["roi_x0"], attrs["roi_y0"]),
            field(*plan.shape, plan.x0, plan.y0),
        ),
        ("--bin", f"{attrs['bin_us']}us", f"{plan.bin_us}us"),
        ("--lags", attrs["lags"], plan.lags),
        ("--modes", attrs["modes"], plan.modes),
    ):
        if theirs != ours:
            raise StklipError(
                f"--reference was made with {name} {theirs} and this run has {ours}; they must agree"
            )
    unusable = ~plan.good.ravel() | plan.companions.ravel()
    return replace(basis, zones=tuple(zone.without(unusable) for zone in basis.zones))
