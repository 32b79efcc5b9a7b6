"""The registry of the bits in FLAGS."""

from enum import IntFlag


class Flag(IntFlag):
    """Warnings on a detection. A clean one has FLAGS = 0."""

    NOT_CONVERGED = 1
    BLENDED = 2
    LOW_COVERAGE = 4
    ON_EXTENDED = 8
    IN_WINGS = 16
    TOO_SHARP = 32
    POOR_FIT = 64


MEANINGS = {
    Flag.NOT_CONVERGED: "The fit failed or did not converge",
    Flag.BLENDED: "Another detection lies within its patch",
    Flag.LOW_COVERAGE: "Under 70% of the PSF in its patch falls on usable pixels",
    Flag.ON_EXTENDED: "It lies on the emission of an extended source",
    Flag.IN_WINGS: "It lies in the wings of a much brighter point source",
    Flag.TOO_SHARP: "It is sharper than the PSF, as a hot pixel is",
    Flag.POOR_FIT: "The model fits its counts badly",
}
