"""`make bench`: every speed as a ratio to a peer in the same run. `ONLY="arrays dask"` selects."""

import sys
import warnings

import dask_scaling
import iv_cases
import likelihood_cases
import linear_cases
import model_cases
import nls_cases
import other_cases
import panel_cases
import two_way_cases
from harness import HEADINGS, measure, print_headings, print_row

import jackreg

SUITES = {
    suite.__name__: suite
    for suite in (
        linear_cases.arrays,
        linear_cases.formulas,
        linear_cases.groups,
        linear_cases.subsets,
        panel_cases.panels,
        two_way_cases.two_way,
        iv_cases.instruments,
        likelihood_cases.glm_rows,
        likelihood_cases.glm_designs,
        likelihood_cases.glm_groups,
        likelihood_cases.glm_width,
        model_cases.models,
        nls_cases.curves,
        other_cases.refits,
        other_cases.jewls,
        other_cases.bootstrap,
        other_cases.ranks,
    )
}


def main(chosen: list[str]) -> None:
    if unknown := set(chosen) - {*SUITES, "dask"}:
        raise SystemExit(f"Unknown suite {unknown.pop()!r}. Choose from {', '.join(SUITES)}, dask.")
    warnings.simplefilter("ignore", jackreg.JackknifeWarning)
    print_headings(HEADINGS)
    for name, suite in SUITES.items():
        if name in chosen:
            for case in suite():
                print_row(measure(case))
    if "dask" in chosen:
        dask_scaling.main()


if __name__ == "__main__":
    main(sys.argv[1:] or [*SUITES, "dask"])
