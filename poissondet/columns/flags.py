"""The registry of the bits in FLAGS, and the QUALITY that they give."""

from enum import IntEnum, IntFlag


class Flag(IntFlag):
    """Warnings on a detection. A clean one has FLAGS = 0."""

    NOT_CONVERGED = 1
    BLENDED = 2
    LOW_COVERAGE = 4
    ON_EXTENDED = 8
    IN_WINGS = 16
    TOO_SHARP = 32
    POOR_FIT = 64
    PILED_UP = 128
    SPOKES = 256
    ON_STRUCTURE = 512
    TROUBLED = 1024
    CORE_AT_LIMIT = 2048
    INCONSISTENT = 4096
    EDGE_GLOW = 8192


MEANINGS = {
    Flag.NOT_CONVERGED: "The fit failed or did not converge",
    Flag.BLENDED: "Another detection lies within its patch",
    Flag.LOW_COVERAGE: "Under 70% of the PSF in its patch falls on usable pixels",
    Flag.ON_EXTENDED: "It lies on the emission of an extended source or a diffuse region",
    Flag.IN_WINGS: "It lies in the wings of a much brighter point source",
    Flag.TOO_SHARP: "It is sharper than the PSF, as a hot pixel is",
    Flag.POOR_FIT: "The model fits its counts badly",
    Flag.PILED_UP: "Its core has lost counts to pile-up, so it is measured in its wings alone",
    Flag.SPOKES: "It is so bright that its wings show spokes, or a halo that the PSF lacks",
    Flag.ON_STRUCTURE: "It lies on a streak, an arc, a warm column or a step in the background",
    Flag.TROUBLED: "It lies in a troubled region, where the sky could not be modelled",
    Flag.CORE_AT_LIMIT: "Its core radius is the largest that the fit allows, so it may be wider",
    Flag.INCONSISTENT: "Its counts are negative, or its cameras contradict each other",
    Flag.EDGE_GLOW: "It is faint and extended, and could be an error of the background there",
}

SPURIOUS = Flag.TOO_SHARP | Flag.INCONSISTENT | Flag.EDGE_GLOW
"""These put the source itself in doubt. The other bits only warn of its measurements."""


class Quality(IntEnum):
    """The survey's maps, area and counts describe the detections up to `AFFECTED`."""

    GOOD = 0
    AFFECTED = 1
    POSSIBLY_SPURIOUS = 2
    TROUBLED = 3

    @classmethod
    def of(cls, flags: int) -> "Quality":
        if flags & Flag.TROUBLED:
            return cls.TROUBLED
        if flags & SPURIOUS:
            return cls.POSSIBLY_SPURIOUS
        return cls.AFFECTED if flags else cls.GOOD
