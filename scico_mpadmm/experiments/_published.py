"""The tables of arXiv:2502.21202, for comparison only. Columns follow ``PUBLISHED_RULES``."""

COMPLEX, SCALED, CT = "Complex Quads", "Scaled Quads", "CT"
GAP_FROM_ONE, MEDIAN_GAP = "CT, from rho = 1", "CT, median over the starting rho"


def scaled(power: int) -> str:
    """Name the row of the scaled quadratics with the given power."""
    return f"{SCALED}, m = {power}"


ERROR_FROM_ONE = {
    COMPLEX: (2.14e-12, 2.14e-12, 8.29e-9, 1.20e-15, 1.41e-11, 2.41e-10, 5.72e-16),
    scaled(0): (5.13e-4, 1.96e-7, 2.39e-5, 1.94e-7, 8.61e-9, 1.24e-9, 1.03e-6),
    scaled(1): (2.81e-1, 2.02e-4, 7.37e-3, 4.75e-8, 1.17e-3, 9.36e-4, 3.90e-6),
    scaled(2): (7.97e-1, 3.22e-1, 4.20e-1, 7.10e-5, 6.40e-1, 5.03e-1, 1.68e-5),
    CT: (4.96e-1, 1.09, 4.96e-1, 4.46e-1, 1.23, 4.92e-1, 2.31e-3),
}

MEDIAN_ERROR = {
    COMPLEX: (1.32e-2, 8.34e-11, 8.29e-9, 9.81e-16, 9.71e-11, 4.31e-10, 1.10e-15),
    scaled(0): (1.40e-1, 1.36e-7, 1.52e-5, 1.24e-6, 3.66e-8, 3.00e-9, 3.97e-6),
    scaled(1): (3.55e-1, 3.79e-4, 5.12e-3, 2.78e-6, 1.17e-3, 1.01e-3, 6.76e-6),
    scaled(2): (7.97e-1, 2.85e-1, 4.09e-1, 1.25e-5, 6.40e-1, 4.80e-1, 1.39e-5),
    CT: (2.50, 8.85e-1, 2.50, 1.97, 1.25, 6.69e-1, 3.86e-3),
}

# The paper does not define its "relative residual". For CT it fits the objective's relative gap.
CT_GAP = {GAP_FROM_ONE: ERROR_FROM_ONE[CT], MEDIAN_GAP: MEDIAN_ERROR[CT]}

MEAN_SECONDS = {
    COMPLEX: (0.059, 0.065, 0.067, 0.066, 0.063, 0.063, 0.066),
    SCALED: (0.13, 0.14, 0.14, 0.14, 0.14, 0.14, 0.14),
    CT: (110, 150, 100, 97, 150, 120, 73),
}

DEVIATION_SECONDS = {
    COMPLEX: (0.0089, 0.0098, 0.0094, 0.0097, 0.0093, 0.010, 0.010),
    SCALED: (0.014, 0.013, 0.013, 0.014, 0.013, 0.013, 0.014),
    CT: (60, 38, 50, 56, 15, 16, 10),
}
