"""The figures that the sources print, by study, scenario and our name for the method.

The thesis's are AEMSE, then coverage and length averaged over its areas.
"""

THESIS = {
    ("thesis-1", "n=5"): {
        "direct": (0.8238, 0.893, 3.50),
        "regression": (0.2835, 0.823, 1.65),
        "eblup": (0.5056, 0.962, 3.68),
        "gcdp": (0.2028, 0.601, 0.645),
        "gcdp-wdp": (0.2035, 0.989, 5.01),
    },
    ("thesis-2", "n=5"): {
        "direct": (37.618, 0.875, 21.8),
        "regression": (46.752, 0.807, 20.3),
        "eblup": (24.343, 0.941, 22.7),
        "gcdp": (16.403, 0.751, 9.38),
        "gcdp-wdp": (16.386, 0.835, 11.2),
        "gcdp-epsilon-0.1-wdp": (105.463, 0.274, 7.98),
        "gcdp-epsilon-0.5-wdp": (104.832, 0.277, 8.06),
        "gcdp-epsilon-5-wdp": (17.261, 0.823, 11.3),
        "gcdp-epsilon-15-wdp": (17.685, 0.818, 11.3),
        "gcdp-epsilon-50-wdp": (17.868, 0.815, 11.3),
    },
    ("thesis-3", "n=5"): {
        "direct": (121.746, 0.876, 42.4),
        "regression": (22.819, 0.538, 9.28),
        "regression-quadratic": (4.997, 0.994, 18.5),
        "eblup": (88.129, 0.938, 44.6),
        "gcdp-wdp": (5.257, 0.998, 21.5),
    },
    ("thesis-4", "n=5"): {
        "direct": (2469.449, 0.610, 105.0),
        "regression": (1160.044, 0.460, 54.7),
        "regression-quadratic": (573.016, 0.995, 132.0),
        "eblup": (824.110, 0.446, 48.6),
        "gcdp-wdp": (327.911, 0.793, 63.0),
    },
    ("thesis-5", "n=3"): {"direct": (0.082, 0.731, 0.949), "gcdp-wdp": (0.017, 0.990, 0.799)},
    ("thesis-5", "n=10"): {"direct": (0.023, 0.907, 0.595), "gcdp-wdp": (0.010, 1.0, 0.737)},
    ("thesis-5", "n=30"): {"direct": (0.007, 0.946, 0.330), "gcdp-wdp": (0.004, 1.0, 0.687)},
    ("thesis-6", "n=5"): {
        "direct": (16.411, 0.877, 15.0),
        "regression": (22.389, 0.807, 13.9),
        "eblup": (13.200, 0.961, 18.8),
        "gcdp-wdp": (9.223, 0.830, 8.37),
        "gcdp-across-wdp": (8.461, 0.851, 8.34),
    },
    ("thesis-health", "n=5"): {
        "direct": (0.04231, 0.921, 0.852),
        "eblup-exercise": (0.03135, 0.939, 1.01),
        "eblup-age": (0.03194, 0.940, 1.01),
        "eblup": (0.03904, 0.941, 1.12),
        "gcdp-case-1-wdp": (0.01506, 0.888, 0.417),
        "gcdp-wdp": (0.01529, 0.881, 0.417),
        "gcdp-case-3-wdp": (0.01501, 0.889, 0.417),
    },
    ("thesis-health", "n=10"): {
        "direct": (0.02271, 0.930, 0.594),
        "eblup-exercise": (0.01551, 0.979, 0.728),
        "eblup-age": (0.01655, 0.978, 0.727),
        "eblup": (0.01891, 0.987, 0.808),
        "gcdp-case-1-wdp": (0.00724, 0.938, 0.317),
        "gcdp-wdp": (0.00706, 0.937, 0.317),
        "gcdp-case-3-wdp": (0.00679, 0.940, 0.316),
    },
}

# You and Rao's Table 1, by population and then n: relative bias and CV in percent, and efficiency.
YOU_RAO = {
    "pseudo": [
        (6.7, 12.5, 2.0),
        (3.5, 8.5, 1.3),
        (2.3, 6.7, 1.2),
        (7.0, 11.7, 2.9),
        (3.6, 8.2, 1.6),
        (2.4, 6.6, 1.4),
        (7.2, 9.3, 3.9),
        (4.1, 7.6, 2.0),
        (2.6, 6.4, 1.6),
    ],
    "model": [
        (5.9, 11.0, 2.5),
        (3.1, 6.3, 2.2),
        (2.1, 4.6, 2.0),
        (6.1, 10.6, 3.2),
        (3.1, 6.2, 2.6),
        (2.0, 4.6, 2.3),
        (6.3, 8.5, 4.5),
        (3.2, 5.9, 2.9),
        (1.9, 4.4, 2.5),
    ],
}

# Liu, Lahiri and Kalton's Tables 5.1 and 5.2, in percent: non-coverage, width, bias and RMSE.
LIU = {
    "model-1": (0.40, 9.05, 0.165, 1.518),
    "model-2": (8.24, 5.52, 0.071, 1.346),
    "model-3": (6.52, 6.20, -0.009, 1.411),
    "model-4": (4.36, 8.45, -0.214, 1.712),
}

# Nandram and Sayit's Tables 2 and 4: coverage, posterior sd and width.
NANDRAM = {
    "12 areas": {
        "unrestricted-areas": (0.960, 0.033, 0.125),
        "fixed-areas": (0.961, 0.031, 0.118),
        "informative-areas": (0.946, 0.032, 0.122),
        "uniform-areas": (0.956, 0.032, 0.122),
        "informative-overall": (0.853, 0.008, 0.030),
        "uniform-overall": (0.881, 0.011, 0.042),
    },
    "24 areas": {
        "unrestricted-areas": (0.957, 0.031, 0.119),
        "fixed-areas": (0.957, 0.030, 0.116),
        "informative-areas": (0.943, 0.030, 0.116),
        "uniform-areas": (0.952, 0.031, 0.118),
        "informative-overall": (0.833, 0.007, 0.024),
        "uniform-overall": (0.842, 0.008, 0.030),
    },
    "36 areas": {
        "unrestricted-areas": (0.960, 0.030, 0.117),
        "fixed-areas": (0.961, 0.030, 0.115),
        "informative-areas": (0.948, 0.030, 0.114),
        "uniform-areas": (0.957, 0.030, 0.116),
        "informative-overall": (0.828, 0.004, 0.017),
        "uniform-overall": (0.794, 0.006, 0.024),
    },
}
