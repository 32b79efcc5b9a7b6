"""The survey that every scenario runs, and the products that it must give."""

import sys

from astropy.table import Table, vstack

from deploy.test_bed.network import check
from poissondet.products.mock_survey import write_mock_survey

POISSONDET = (sys.executable, "-m", "poissondet")


class Mock:
    """Groups of tiny overlapping fields, named a0, a1, b0 and so on. Each group is one stack."""

    def __init__(self, folder, host, groups, visits):
        self.folder = folder / "mock"
        manifests = []
        for seed, group in enumerate("abcdefgh"[:groups]):
            sky = {"ra": 150 + seed, "density_per_deg2": 4000, "min_flux": 3e-15, "seed": seed}
            made = write_mock_survey(
                self.folder / group, fields=visits, size_px=48, spacing=0.2, **sky
            )
            rows = Table.read(made.manifest)
            rows["field"] = [f"{group}{number}" for number in range(visits)]
            for column in ("counts", "exposure"):
                rows[column] = [f"{group}/{path}" for path in rows[column]]
            manifests.append(rows)
        vstack(manifests).write(self.folder / "manifest.csv")

        # The reference owes nothing to the cluster: one local worker writes it to a disk.
        clean = folder / "reference"
        run = host.start(
            "reference", *POISSONDET, *self.arguments(self.folder, clean), "--workers=1"
        )
        check(run.wait() == 0, f"The reference run failed:\n{run.log.read_text()}")
        self.expected = products_in(str(clean))
        stacks = [name for name in self.expected if name.startswith("fields/stack_")]
        check(stacks and len(Table.read(clean / "catalog.fits")) > 5, "The mock tests too little.")

    @staticmethod
    def arguments(inputs, output):
        return "run", f"{inputs}/manifest.csv", "-o", output, "--stack"

    def check_products(self, output):
        """Byte for byte those of the reference, in a store that is whole."""
        from poissondet.store.verify import find_damage

        found = products_in(output)
        differing = [
            name for name in found | self.expected if found.get(name) != self.expected.get(name)
        ]
        check(not differing, f"These differ from a clean run's: {differing}")
        damage = find_damage(output)
        check(not damage, f"The store is damaged: {damage}")
        return f"{len(found)} products equal"


def products_in(output):
    from poissondet.common import files

    names = [name for name in files.sizes(output) if not name.startswith((".", "store.zarr/"))]
    check("report.html" in names, f"{output} lacks its report.")
    return {name: files.read_bytes(f"{output}/{name}") for name in names}
