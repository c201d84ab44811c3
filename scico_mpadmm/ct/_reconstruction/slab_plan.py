"""Adding to a volume's plan the slabs in which its slices are solved together."""

import warnings
from dataclasses import replace

from numpy.typing import NDArray

from .coupling import Coupling
from .memory import check_need
from .overview import look_over
from .plan import Plan
from .source import Source

_FEWEST_SEEN = 0.25  # share of the slices that must be seen whole, or the rows are too few


def with_slabs(
    plan: Plan, asked: Coupling, coupling: Coupling | None, source: Source, angles: NDArray
) -> Plan:
    """Return `plan` with slabs, if what was `asked` has been settled as a `coupling`.

    A cone that only its file asks for, and that cannot fit, is taken as fans with a warning.
    """
    if coupling is None:
        return plan
    try:
        return _cut(plan, coupling, source, angles)
    except MemoryError as error:
        if asked != Coupling():
            raise
        warnings.warn(f"The cone is taken as a stack of fans. {error}", stacklevel=3)
        return plan


def _cut(plan: Plan, coupling: Coupling, source: Source, angles: NDArray) -> Plan:
    """Measure the rows and cut the volume, or raise a ``MemoryError`` if no slab can fit."""
    plan = replace(plan, coupling=coupling)
    _fitting_size(plan, source)  # before all rows are read
    sinograms = (sinogram for _, sinogram in source.read(range(source.shape[0])))
    overview = look_over(sinograms, plan.centers(source), angles, plan.settings)
    plan = replace(plan, overview=overview)
    size = _fitting_size(plan, source)

    layout = plan.layout(source)
    count = len(layout.cut(size))
    how = "as one problem" if count == 1 else f"in {count} overlapping slabs of {size}"
    need = f"{layout.need(size) / 1e9:.2g} GB"
    notes = [f"Slices: solved together, {how}, with about {need} for the solver."]
    if coupling.is_cone:
        notes.insert(0, f"Cone: row {coupling.center_row:g} is taken as level with the source.")
        _warn_of_few_rows(layout.seen_whole(), source.shape[0])
    return replace(plan, coupling=replace(coupling, slab_size=size), notes=(*plan.notes, *notes))


def _fitting_size(plan: Plan, source: Source) -> int:
    assert plan.coupling is not None
    layout = plan.layout(source)
    size = plan.coupling.slab_size or layout.best_size()
    least = layout.least_size()
    if size < least:
        raise ValueError(
            f"slab_size must be at least {least} for this scan, to hold the slices by which slabs "
            f"overlap; got {size}."
        )
    subject = f"A slab of {size} x {layout.side} x {layout.side} voxels"
    advice = "Lower size, raise pixel_size, use binning, or take fewer rows or views."
    if size > least:
        advice = f"Lower slab_size, which may be as little as {least}."
    check_need(layout.need(size), subject, advice)
    return size


def _warn_of_few_rows(seen: int, slices: int) -> None:
    if seen < _FEWEST_SEEN * slices:
        warnings.warn(
            f"Only {seen} of the {slices} slices are seen whole in every view. Away from the "
            "source's plane a slice needs the rows around its own, so select more (--rows).",
            stacklevel=5,
        )
