"""How reading grows with the size of a file, and each limit's refusal under a memory cap.

Run with ``python benchmarks/reading.py``. The cap needs Linux.
"""

import gzip
import io
import lzma
import subprocess
import sys
import tempfile
import time
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import xlwt
from common import DATA, print_table

import mortalitymodels as mm
from mortalitymodels import limits

SCALES = (1, 3, 10)
CAP_MB = 300

# The cap is set above what the imports take, which differs from machine to machine.
CAPPED = """
import resource, sys, time
import numpy as np
import python_calamine
import mortalitymodels as mm
from mortalitymodels import load, read_table
if "read_table" not in sys.argv[1]:
    data = mm.datasets.denmark("male").select(ages=(0, 98))
    res = mm.GAPC("deaths ~ C(age) + Mult(C(age), C(year))", data).fit()
    res.simulate(5, paths=5)
    ones = np.ones((111, 4000))
    axes = {"ages": range(111), "years": range(1000, 5000)}
    large = mm.MortalityData.from_matrices(ones, 50 * ones, **axes)
with open("/proc/self/statm") as statm:
    cap = int(statm.read().split()[0]) * resource.getpagesize() + int(sys.argv[2]) * 2**20
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
start = time.process_time()
try:
    eval(sys.argv[1])
except (mm.DataError, mm.SpecificationError) as error:
    print(f"{time.process_time() - start:.2f}", error)
"""

OVERSIZED_CALLS = {
    "mm.GAPC('deaths ~ C(age):C(year):C(cohort)', data)": "parameters",
    "mm.GAPC('deaths ~ C(age):C(year)', large)": "parameters",
    "mm.GAPC('deaths ~ C(age * 10000 + year)', large)": "parameters",
    "mm.GAPC('deaths ~ bs(age, df=10**9)', data)": "parameters",
    "mm.GAPC('deaths ~ bs(age, df=90):bs(year, df=30):bs(cohort, df=90)', data)": "parameters",
    "mm.GAPC(mm.models.lc(rank=100), large)": "parameters",
    "mm.LeeCarter(large, rank=100)": "parameters",
    "mm.GAPC('LC', data, smooth={'alpha': {'knot_spacing': 2, 'order': 10**9}})": "too few",
    "mm.GAPC('deaths ~ age' + ' + age' * 10**6, data)": "formula_length",
    "mm.GAPC(mm.AgePeriod('age' + ' + age' * 10**6), data)": "formula_length",
    "mm.GAPC('LC', data, constraints='0 = sum(kappa)' + ' + 0' * 10**6)": "formula_length",
    "res.simulate(50, paths=10**9)": "simulation_bytes",
    "res.simulate(10**9)": "simulation_bytes",
    "res.forecast(10**9)": "simulation_bytes",
    "res.simulate(60, paths=100_000).rates": "simulation_bytes",
    "res.simulate(50, paths=20_000).to_frame()": "simulation_bytes",
    "res.bootstrap(10**9)": "simulation_bytes",
    "mm.GAPC('CBD', large).design_matrix()": "matrix_bytes",
}


def cpu_time(call, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def readers(folder, scale):
    """England and Wales's 181 years, repeated, in each form: our reader and that of pandas."""
    title, _, header, *rows = (DATA / "hmd/GBRTENW.Mx_1x1.txt").read_text().splitlines()
    lines = [
        f"  {int(year) + 181 * copy}    {rest}"
        for copy in range(scale)
        for year, rest in (row.split(maxsplit=1) for row in rows)
    ]
    hmd, long, wide, book = (folder / n for n in ("Mx.txt", "long.csv", "rates.csv", "rates.xlsx"))
    hmd.write_text("\n".join([title, "", header, *lines]))
    data = mm.read_hmd(hmd, sex="male")
    assert data.rates.size == len(lines)
    data.to_frame(labels=True)[["year", "age", "rate"]].to_csv(long, index=False)
    data.rates.to_csv(wide)
    data.rates.to_excel(book)
    # Each region has 20 years, so that the members grow with the file.
    frame = data.to_frame(labels=True)[["year", "age", "rate"]]
    regions = folder / "regions.csv"
    frame.assign(region=frame.year.astype(int) // 20).to_csv(regions, index=False)
    return {
        "HMD text": (
            partial(mm.read_hmd, hmd, sex="male"),
            partial(pd.read_csv, hmd, sep=r"\s+", skiprows=2, na_values=".", dtype={"Age": str}),
        ),
        "long CSV": (partial(mm.read_table, long), partial(pd.read_csv, long, dtype={"age": str})),
        "long CSV, by region": (
            partial(mm.read_table, regions, by="region"),
            partial(pd.read_csv, regions, dtype={"age": str}),
        ),
        "wide CSV": (partial(mm.read_table, wide), partial(pd.read_csv, wide)),
        "xlsx": (partial(mm.read_table, book), partial(pd.read_excel, book)),
    }


def growth(folder):
    rows, first = [], {}
    for scale in SCALES:
        for form, (ours, theirs) in readers(folder, scale).items():
            seconds = cpu_time(ours)
            rows.append(
                {
                    "form": form,
                    "size": f"{scale}x",
                    "CPU seconds": f"{seconds:.2f}",
                    "growth": f"{seconds / first.setdefault(form, seconds):.1f}x",
                    "against bare pandas": f"{seconds / cpu_time(theirs):.1f}x",
                }
            )
    print_table("Reading, 20,091 cells at 1x", sorted(rows, key=lambda row: row["form"]))


def oversized(folder):
    """Files past each limit, with the words that their refusal must have."""
    header = "year,age,deaths,exposure\n"
    with (folder / "huge.csv").open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    yield "huge.csv", "file_bytes"

    def fill(file):
        for _ in range(600):
            file.write(b"0" * 2**20)

    for name, member in (("bomb.zip", "table.csv"), ("bomb.xlsx", "[Content_Types].xml")):
        with (
            zipfile.ZipFile(folder / name, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
            archive.open(member, "w") as file,
        ):
            fill(file)
        yield name, "unzipped_bytes"
    with gzip.open(folder / "bomb.csv.gz", "wb", compresslevel=1) as file:
        fill(file)
    yield "bomb.csv.gz", "unzipped_bytes"

    with lzma.open(folder / "bomb.rda", "wb", preset=0) as file:
        fill(file)
    yield "bomb.rda", "unzipped_bytes"

    # A few kilobytes each, with cells so far apart that the space between would take gigabytes.
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(folder / "far.xlsx")
    yield "far.xlsx", "fields"
    book = xlwt.Workbook()
    for sheet in map(book.add_sheet, "abc"):
        sheet.write(0, 0, 1)
        sheet.write(65535, 255, 1)
    book.save(folder / "far.xls")
    yield "far.xls", "fields"
    with zipfile.ZipFile(folder / "far.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr(
            "content.xml",
            '<table:table><table:table-row table:number-rows-repeated="1000000000">'
            '<table:table-cell office:value="1"/></table:table-row></table:table>',
        )
    yield "far.ods", "fields"

    (folder / "rows.csv").write_text(header + "1,1,1,1\n" * (limits.FIELDS // 4 + 1))
    yield "rows.csv", "fields"
    (folder / "diagonal.csv").write_text(header + "".join(f"{i},{i},1,9\n" for i in range(9999)))
    yield "diagonal.csv", "cells"
    (folder / "typo.csv").write_text(header + "2018,60,1,9\n20190,60,1,9\n")
    yield "typo.csv", "'20190' is not a year"


def oversized_results(folder):
    """Saved results past each limit."""
    yield "huge.csv", "file_bytes"
    mm.GAPC("CBD", mm.datasets.denmark("male")).fit().save(folder / "whole.mm")

    def altered(name, member, chunks):
        with (
            zipfile.ZipFile(folder / "whole.mm") as source,
            zipfile.ZipFile(folder / name, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        ):
            for other in set(source.namelist()) - {member}:
                archive.writestr(other, source.read(other))
            with archive.open(member, "w") as file:
                file.writelines(chunks)
        return name

    yield altered("bomb.mm", "data/deaths.npy", [b"0" * 2**20] * 600), "unzipped_bytes"
    yield altered("lists.mm", "result.json", [b"[", b"[]," * limits.FIELDS, b"[]]"]), "fields"
    header, years = io.BytesIO(), io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
    np.lib.format.write_array_header_1_0(header, claim)
    yield altered("claim.mm", "data/deaths.npy", [header.getvalue()]), "that it claims"
    np.save(years, np.arange(900_000))
    yield altered("years.mm", "data/years.npy", [years.getvalue()]), "cells"


def calls(folder):
    for name, words in oversized(folder):
        yield f"read_table({name!r})", words
    for name, words in oversized_results(folder):
        yield f"load({name!r})", words
    yield from OVERSIZED_CALLS.items()


def refusals(folder):
    rows = []
    for name, words in calls(folder):
        command = [sys.executable, "-c", CAPPED, name, str(CAP_MB)]
        done = subprocess.run(command, capture_output=True, text=True, check=False, cwd=folder)
        if words not in done.stdout:
            sys.exit(f"{name} was not refused for {words}:\n{done.stdout}{done.stderr}")
        rows.append({"call": name, "refused for": words, "CPU seconds": done.stdout.split()[0]})
    print_table(f"Refusals within {CAP_MB} MB", rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        growth(Path(scratch))
        if sys.platform == "linux":
            refusals(Path(scratch))
