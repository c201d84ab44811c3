"""The experiments of Lozenski, McCann and Wohlberg (arXiv:2502.21202), behind two commands.

``_quadratics`` and ``_star`` pose the problems to the public optimizers. ``_sweep`` runs every rule
from every start, ``_tables`` and ``_figures`` present the outcome, and ``_studies`` joins them for
``scico-mpadmm reproduce``. ``_demo`` is ``scico-mpadmm demo``. Nothing here is public.
"""
