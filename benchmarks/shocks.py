"""Exceptional years: which `shocks()` finds, how often it flags an ordinary one, and its time."""

import time

from common import DATA, print_table

import mortalitymodels as mm
from mortalitymodels._util.text import listing


def found(data):
    return data.shocks().index.tolist()


def main():
    panel = {
        (path.name.partition(".")[0], sex): mm.read_table(path, sex)
        for path in sorted((DATA / "panel").glob("*.csv.gz"))
        for sex in ("female", "male")
    }
    rows = [
        {"data": f"{code}, {sex}", "shocks": listing([y for y in found(data) if y >= 1990], 30)}
        for (code, sex), data in panel.items()
        if code in ("GBR_NP", "USA", "BEL")
    ]
    for sex in ("female", "male"):
        rates = mm.read_hmd(DATA / "hmd/GBRTENW.Mx_1x1.txt", sex=sex).select(years=(1900, 1960))
        rows.append(
            {"data": f"England and Wales 1900-1960, {sex}", "shocks": listing(found(rates), 30)}
        )
    print_table("Shocks found", rows)

    views = {
        "whole files": lambda data: data,
        "rates alone": lambda data: mm.MortalityData.from_matrices(rates=data.rates.loc[:100]),
        "1990-2019 alone": lambda data: data.select(years=(1990, 2019)),
        "ages 55-89, 1970-2019": lambda data: data.select((55, 89), (1970, 2019)),
    }
    rows = []
    for name, view in views.items():
        tables = {key: view(data) for key, data in panel.items()}
        start = time.process_time()
        flagged = [
            (key[0], y) for key, data in tables.items() for y in found(data) if 1990 <= y < 2020
        ]
        rows.append(
            {
                "data": name,
                "flagged": f"{len(flagged) / (30 * len(panel)):.2%}",
                "where": listing(dict.fromkeys(code for code, _ in flagged)),
                "ms a call": f"{1000 * (time.process_time() - start) / len(panel):.1f}",
            }
        )
    print_table(f"Years of 1990-2019 flagged in {len(panel)} series", rows)


if __name__ == "__main__":
    main()
