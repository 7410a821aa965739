"""Recomputes the paper's derivation of the stage size, and compares it with its Table 2."""

from benchmarks._studies import print_heading, print_row
from jjswitch.design import TABLE_2, derive, stage_size

EXAMPLE = 0.380 * 54.05, 228.4  # the paper's worked example: information and stage cost


def main() -> None:
    print_heading("Link", "Source", "alpha", "beta", "gamma", "delta", "h(10)", "h(100)", "Example")
    for link, published_coefficients in TABLE_2.items():
        print_row(
            link,
            "Table 2",
            *(f"{coefficient:.3f}" for coefficient in published_coefficients),
            "",
            "",
            stage_size(*EXAMPLE, link),
        )
        for power in (1, 2):
            derivation = derive(link, power=power)
            numbers = (
                f"{number:.3f}" for number in (*derivation.coefficients, *derivation.h([10, 100]))
            )
            print_row(link, f"`power={power}`", *numbers, derivation.best_stage_size(*EXAMPLE))
