"""Where each product lies in the output folder."""

from poissondet.errors import InputError
from poissondet.store.output_folder import STATE

DETECTIONS = "detections.fits"
PHOTOMETRY = "photometry.fits"
LIGHT_CURVES = "light_curves.fits"
CATALOG = "catalog.fits"
CATALOG_PARQUET = "catalog.parquet"
CATALOG_REGIONS = "catalog.reg"
FIELDS = "fields.ecsv"
VISITS = "visits.ecsv"
SKY_MAP = "survey/sensitivity.fits"
COARSE_SKY_MAP = "survey/sensitivity_coarse.fits"
RELATIONS = "survey/field_relations.json"
COVERAGE = "survey/coverage.fits"
SKY_AREA = "survey/sky_area.ecsv"
EXTENDED_AREA = "survey/extended_area.ecsv"
NUMBER_COUNTS = "survey/number_counts.ecsv"
BANDS = "survey/bands"
INJECTION = "injection.ecsv"
REPORT = "report.html"
REPORT_DATA = "survey/report"

TABLES = (DETECTIONS, PHOTOMETRY, LIGHT_CURVES, CATALOG, FIELDS, VISITS, INJECTION)
FOLDERS = ("fields", "survey", "store.zarr")


def check_is_no_product(target: str, output: str) -> None:
    """Refuse to write a user's file or folder among those that a run keeps. Both are resolved."""
    inside = target.removeprefix(f"{output}/")
    if inside != target and inside.split("/")[0] in (*TABLES, *FOLDERS, STATE):
        raise InputError(f"{target} lies among the survey's own products. Give -o another name.")


def field_map(name: str, band: str | None = None) -> str:
    return f"fields/{name}/sensitivity{f'_{band}' if band else ''}.fits"


def of_sample(path: str, band: str | None) -> str:
    """Where a band sample has a product of the folder `survey`."""
    return path.replace("survey/", f"{BANDS}/{band}/") if band else path


def field_preview(name: str) -> str:
    return f"fields/{name}/preview.png"


def field_view(name: str) -> str:
    return f"fields/{name}/view.js"
