"""A survey from Python: `python pipelines/from_python.py FOLDER OUT`."""

import sys

from astropy.table import Table

import poissondet


def main(folder, output, client=None):
    """Keywords are the keys of a recipe. Without a Dask client, a local cluster is started."""
    result = poissondet.run(folder, output, client=client, min_likelihood=8, spectrum="fixed")
    for name, cause in result.failed.items():
        print(f"{name} failed: {cause}")
    catalog = Table.read(f"{result.output}/catalog.fits")
    catalog.sort("DET_ML", reverse=True)
    catalog["NAME", "RA", "DEC", "DET_ML", "N_DET"][:10].pprint()


if __name__ == "__main__":
    main(*sys.argv[1:])
