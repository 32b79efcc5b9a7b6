"""`poissondet psf`."""

from typing import Annotated

from poissondet.cli.options import OutputFolder, option
from poissondet.common.wording import counted, printable

_LABELS = {
    "width": "Half-energy radius on the axis",
    "edge_width": "Half-energy radius at the edge",
    "stretch": "Axis ratio at the edge",
}


def psf(
    folder: OutputFolder,
    output: Annotated[str, option("The FITS file to write.", "--output", "-o", metavar="FILE")],
) -> None:
    """Pool a survey's bright sources into a PSF model.

    The model is the run's own PSF, corrected in width, shape and stretch against the off-axis
    angle. Use it where single fields have too few bright sources to refine theirs.

    Examples:
        poissondet psf out -o psf.fits
        poissondet run downloads/ --psf psf.fits -o better
    """
    import shlex

    from poissondet.api.pool_psf import pool_psf

    for instruments, n_fields, fit in pool_psf(folder, output):
        found = f"{counted(fit.n_sources, 'point source')} in {counted(n_fields, 'field')}"
        heading = printable(f"{', '.join(instruments)}: {found}" if instruments else found)
        if not fit.estimates:
            print(f"{heading}. That is too few, so the model leaves these out.")
            continue
        print(f"{heading}, against the PSF that the run was given:")
        for name, label in _LABELS.items():
            value, error = fit.estimates[name]
            print(f"  {label:<32}x {value:.3f} ± {error:.3f}")
    print(f"Wrote {output}. To use it, add --psf {shlex.quote(output)} to the run's command.")
